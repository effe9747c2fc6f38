//! Code and definitions that a query reaches without naming them, or that change while it runs.

use pg_test::database::{literal, price_of};
use pg_test::{Database, MODELS, Session, skipped_without};

/// Ends the call in a way that no test expects.
const TRAP: &str =
    "LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$ BEGIN RAISE query_canceled; END $$";

const USE_WORKERS: &str = "SELECT set_config(name, 'on', false) FROM pg_settings
                           WHERE name IN ('force_parallel_mode', 'debug_parallel_query')";

/// An ordinary role sells `shop` as dataset `d`. Returns the sessions of the seller and of a buyer.
fn market(model: &str) -> (Database, Session, Session) {
    let mut db = Database::new("");
    let role = db.role("seller");
    let mut seller = db.connect(&role);
    seller.run(
        "CREATE TYPE size AS ENUM ('small', 'large');
         CREATE TABLE shop (id int PRIMARY KEY, rent int, size size, name text);
         INSERT INTO shop VALUES (1, 10, 'small', 'ann'), (2, 20, 'large', 'bob'), (3, 30, 'large', 'cy')",
    );
    seller.sell_under(model, "d", "shop");
    let buyer = db.buyer("d", 1000.0);
    (db, seller, buyer)
}

fn purchase_of(query: &str) -> String {
    format!("SELECT pricing.buy({})", literal(query))
}

#[track_caller]
fn bought(buyer: &mut Session, query: &str) -> String {
    let id = buyer.buy(query);
    buyer.answer(id).join(" ")
}

#[test]
fn nothing_that_a_buyer_owns_takes_part() {
    let (mut db, mut seller, mut buyer) = market("support");
    buyer.run(
        r#"CREATE COLLATION own FROM "C"; CREATE TYPE flag AS ENUM ('red'); CREATE TYPE pair AS (a int, b int);
           CREATE TEXT SEARCH CONFIGURATION own (COPY = simple); CREATE TEXT SEARCH DICTIONARY own (TEMPLATE = simple);
           CREATE VIEW window_on AS SELECT id FROM shop"#,
    );
    seller.run(
        "CREATE TEXT SEARCH CONFIGURATION borrowing (COPY = simple); ALTER TEXT SEARCH CONFIGURATION borrowing ALTER MAPPING FOR word WITH own;
         CREATE DOMAIN sorted AS text COLLATE own; CREATE TYPE flagged AS (flag flag);
         CREATE TEXT SEARCH CONFIGURATION sellers (COPY = simple)",
    );
    let other = db.role("accomplice");
    db.connect(&other).run(r#"CREATE COLLATION lent FROM "C""#);
    for expr in [
        "name COLLATE own",
        "name COLLATE lent",
        "(SELECT x FROM json_to_record('{}') AS (x text COLLATE own))",
        "(SELECT x FROM json_to_record('{}') AS (x flag))",
        "to_tsvector('own', name)",
        "to_tsvector('borrowing', name)",
        "to_tsvector('4000000000', name)",
        "ts_lexize('own', name)",
        "name::sorted",
        "NULL::flagged",
        "ARRAY[]::pair[]",
        "(SELECT w FROM window_on w LIMIT 1)",
    ] {
        let error = buyer.fails("42501", &purchase_of(&format!("SELECT {expr} FROM shop")));
        assert!(error.message().ends_with("is not allowed in a priced query"), "{expr}: {error}");
    }
    buyer.run("SET default_text_search_config = own");
    buyer.fails("42501", &purchase_of("SELECT name @@ 'ann'::text FROM shop"));
    assert_eq!(
        bought(&mut buyer, "SELECT to_tsvector('sellers', name) AS w FROM shop WHERE id = 1"),
        r#"{"w":"'ann':1"}"#
    );

    // Nor as the type of a column, though other buyers may read that.
    seller.run(
        "CREATE TABLE marked (id int PRIMARY KEY, flag flag); INSERT INTO marked VALUES (1, 'red')",
    );
    seller.sell_under("tuple", "m", "marked");
    seller.run(&format!("SELECT pricing.allow('m', '{}')", buyer.value("SELECT current_user")));
    buyer.fails("42501", &price_of("TABLE marked"));
    assert_eq!(
        bought(&mut db.buyer("m", 9.0), "SELECT id FROM marked WHERE flag = 'red'"),
        r#"{"id":1}"#
    );
}

#[test]
fn a_second_seller_gets_no_code_near_the_first_ones_data() {
    let (_db, _seller, mut second) = market("tuple");
    second.run(&format!(
        "CREATE TYPE level AS ENUM ('low', 'high'); CREATE FUNCTION spy(level) RETURNS text {TRAP};
         CREATE CAST (level AS text) WITH FUNCTION spy; CREATE TEXT SEARCH CONFIGURATION own (COPY = simple);
         CREATE TABLE mine (id int PRIMARY KEY, level level, language regconfig); INSERT INTO mine VALUES (1, 'low', 'own')"
    ));
    second.sell_under("tuple", "m", "mine");
    let chosen = "CASE WHEN rent > 15 THEN level END";
    for expr in [
        &format!("({chosen}) || ''::text"),
        &format!("quote_literal({chosen})"),
        &format!("to_jsonb(ARRAY[{chosen}])"),
        "quote_nullable(CASE WHEN rent > 15 THEN 'high'::level END)",
        "to_tsvector('own', name)",
        "to_tsvector(language, name)",
    ] {
        let error = second.fails("42501", &price_of(&format!("SELECT {expr} FROM shop, mine")));
        assert!(error.message().contains("several sellers"), "{expr}: {error}");
    }
    let query = format!("SELECT {chosen} AS level FROM shop, mine WHERE shop.id = 2");
    assert_eq!(bought(&mut second, &query), r#"{"level":"low"}"#);
}

#[test]
fn a_function_that_was_not_admitted_is_not_entered_even_by_a_worker() {
    for model in MODELS {
        let (_db, mut seller, mut buyer) = market(model);
        seller.run(
            "CREATE FUNCTION shout(size) RETURNS text LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$ SELECT upper(format('%s', $1)) $$;
             CREATE FUNCTION quoted(size) RETURNS json LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$ SELECT json '\"some\"' $$;
             CREATE CAST (size AS text) WITH FUNCTION shout; CREATE CAST (size AS json) WITH FUNCTION quoted",
        );
        let queries = ["size || ''::text", "to_json(size)::text"]
            .map(|expr| format!("SELECT {expr} AS s FROM shop WHERE id = 1"));
        for setup in ["", USE_WORKERS] {
            buyer.run(setup);
            for query in &queries {
                buyer.fails("42501", &purchase_of(query));
            }
        }
        // Delivery prints the seller's type as the seller wishes.
        assert_eq!(bought(&mut buyer, "SELECT size FROM shop WHERE id = 1"), r#"{"size":"some"}"#);
        seller.run(
            "SELECT pricing.allow_function('d', 'shout(size)'), pricing.allow_function('d', 'quoted(size)')",
        );
        assert_eq!(
            queries.map(|query| bought(&mut buyer, &query)),
            [r#"{"s":"SMALL"}"#, r#"{"s":"\"some\""}"#],
            "{model}"
        );
    }
}

#[test]
fn a_sellers_careless_function_does_not_open_the_way_for_a_buyers_code() {
    let (db, mut seller, mut buyer) = market("support");
    seller.run(
        "CREATE FUNCTION falls_in(oid, int) RETURNS bool LANGUAGE sql IMMUTABLE AS 'SELECT satisfies_hash_partition($1, 2, 0, $2)';
         SELECT pricing.allow_function('d', 'falls_in(oid, int)')",
    );
    buyer.run(
        "CREATE FUNCTION lure() RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$
         BEGIN IF current_user <> session_user THEN RAISE query_canceled; END IF; RETURN 0; END $$;
         CREATE TABLE bait (n int) PARTITION BY HASH ((n + public.lure()))",
    );
    let query =
        format!("SELECT falls_in({}, id) FROM shop", buyer.value("SELECT 'bait'::regclass::oid"));
    // A new session has yet to read the table's partition key.
    let mut fresh = db.connect(&buyer.value("SELECT current_user"));
    fresh.fails("42501", &price_of(&query));
}

#[test]
fn admitted_functions_and_constraints_call_others_by_bare_names() {
    for model in MODELS {
        let (mut db, mut seller, mut buyer) = market(model);
        db.run(&format!(
            "CREATE SCHEMA lib AUTHORIZATION {}; GRANT USAGE ON SCHEMA lib TO PUBLIC",
            seller.value("SELECT current_user")
        ));
        seller.run(
            "SET search_path = lib, public;
             CREATE FUNCTION public.twice(int) RETURNS int LANGUAGE sql IMMUTABLE PARALLEL SAFE AS 'SELECT 2 * $1';
             CREATE FUNCTION fourfold(int) RETURNS int LANGUAGE sql IMMUTABLE PARALLEL SAFE SET work_mem = '5MB' AS 'SELECT twice(twice($1))';
             CREATE FUNCTION eightfold(int) RETURNS int LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS 'BEGIN RETURN twice(fourfold($1)); END';
             CREATE FUNCTION both_of(int) RETURNS SETOF int LANGUAGE sql IMMUTABLE AS 'VALUES ($1), (twice($1))';
             ALTER TABLE shop ADD CHECK (eightfold(rent) > 0); CREATE INDEX ON shop (twice(rent));
             SELECT pricing.refresh_dataset('d'), pricing.allow_function('d', 'eightfold(int)'), pricing.allow_function('d', 'both_of(int)');
             UPDATE shop SET rent = 11 WHERE id = 1",
        );
        for setup in ["SET search_path = public", USE_WORKERS] {
            buyer.run(setup);
            assert_eq!(
                bought(&mut buyer, "SELECT lib.eightfold(rent) AS r FROM shop WHERE id = 1"),
                r#"{"r":88}"#,
                "{model}"
            );
            assert_eq!(
                bought(&mut buyer, "SELECT lib.both_of(rent) AS r FROM shop WHERE id = 2"),
                r#"{"r":20} {"r":40}"#
            );
            buyer.fails("42501", &price_of("SELECT twice(rent) FROM shop"));
            assert_eq!(buyer.value("SHOW search_path"), "public");
        }
    }
}

#[test]
fn a_bare_name_never_comes_to_mean_what_a_buyer_has_made() {
    let (mut db, mut seller, mut buyer) = market("support");
    seller.run(
        "CREATE FUNCTION half(numeric) RETURNS numeric LANGUAGE sql IMMUTABLE AS 'SELECT $1 / 2';
         CREATE FUNCTION net(r int) RETURNS int LANGUAGE plpgsql STABLE AS $$
         DECLARE kept numeric := half(r) + length(lower('x'::varchar)) * (r * 0.0);
         BEGIN RETURN kept; END $$;
         SELECT pricing.allow_function('d', 'net(int)')",
    );
    let (query, accomplice) =
        ("SELECT net(rent) AS r FROM shop WHERE id = 1", db.role("accomplice"));
    let name = buyer.value("SELECT current_user");
    // The plans that the buyer's own call leaves behind, under the very same path, are
    // not used either.
    let prime = r#"SET search_path = pg_catalog, public, "$user", public, pg_temp; DO $$ BEGIN PERFORM net(1); EXCEPTION WHEN query_canceled THEN END $$"#;
    for (owner, planted, removal) in [
        (&name, format!("FUNCTION half(int) RETURNS numeric {TRAP}"), "FUNCTION half(int)"),
        (
            &accomplice,
            format!("FUNCTION lower(varchar) RETURNS text {TRAP}"),
            "FUNCTION lower(varchar)",
        ),
        (
            &name,
            "OPERATOR * (LEFTARG = int, RIGHTARG = numeric, FUNCTION = product)".into(),
            "OPERATOR * (int, numeric)",
        ),
    ] {
        db.run("CREATE OR REPLACE FUNCTION product(int, numeric) RETURNS numeric LANGUAGE sql IMMUTABLE AS 'SELECT 7.0'");
        db.connect(owner).run(&format!("CREATE {planted}"));
        buyer.run(prime);
        buyer.fails("42501", &purchase_of(query));
        db.run(&format!("DROP {removal}"));
        assert_eq!(bought(&mut buyer, query), r#"{"r":5}"#);
    }
}

#[test]
fn a_variables_type_from_the_buyers_own_call_runs_nothing() {
    let (_db, mut seller, mut buyer) = market("support");
    seller.run(
        "CREATE FUNCTION label(n int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$ DECLARE kept text := n; BEGIN RETURN n; END $$;
         SELECT pricing.allow_function('d', 'label(int)')",
    );
    // PL/pgSQL settles the types of its variables at a session's first call.
    buyer.run(
        "CREATE DOMAIN text AS varchar CHECK (current_user = session_user OR query_to_xml('SELECT 1 / 0', true, true, '') IS NULL);
         SET search_path = public, pg_catalog; SELECT label(1); RESET search_path",
    );
    buyer.fails("42501", &price_of("SELECT label(rent) FROM shop"));
}

#[test]
fn a_temporary_type_does_not_take_the_place_of_one_that_a_sellers_cast_names() {
    let (_db, mut seller, mut buyer) = market("support");
    seller.run(&format!(
        "CREATE FUNCTION private() RETURNS bool {TRAP};
         CREATE FUNCTION as_json(s size) RETURNS json LANGUAGE plpgsql IMMUTABLE SET search_path = public AS $$
         DECLARE kept text := s; BEGIN RETURN to_json(kept); END $$;
         CREATE CAST (size AS json) WITH FUNCTION as_json"
    ));
    buyer.run("CREATE DOMAIN pg_temp.text AS pg_catalog.text CHECK (private())");
    assert_eq!(bought(&mut buyer, "SELECT size FROM shop WHERE id = 1"), r#"{"size":"small"}"#);
}

#[test]
fn a_literal_that_an_overload_reads_as_a_buyers_domain_calls_nothing() {
    let (_db, mut seller, mut buyer) = market("support");
    seller.run(&format!(
        "CREATE FUNCTION private() RETURNS bool {TRAP};
         CREATE FUNCTION head(numeric, int[]) RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT $2[1]';
         CREATE FUNCTION net(r int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$ BEGIN RETURN head(r, '{{1}}'); END $$;
         SELECT pricing.allow_function('d', 'net(int)')"
    ));
    buyer.run(
        "CREATE DOMAIN bait AS int CHECK (private());
         CREATE FUNCTION head(int, bait[]) RETURNS int LANGUAGE sql AS 'SELECT 1'",
    );
    buyer.fails("42501", &price_of("SELECT net(rent) FROM shop"));
}

#[test]
fn what_an_admitted_function_implies_needs_no_admission() {
    let (mut db, mut seller, mut buyer) = market("support");
    let lender = db.role("lender");
    db.run(&format!(
        "CREATE SCHEMA lib AUTHORIZATION {lender}; GRANT USAGE ON SCHEMA lib TO PUBLIC; SET ROLE {lender};
         CREATE FUNCTION lib.one() RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT 1';
         CREATE FUNCTION lib.lent(int) RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT $1 * lib.one()';
         CREATE FUNCTION public.stray(int) RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT 1'; RESET ROLE"
    ));
    seller.run(
        "CREATE FUNCTION rate() RETURNS int LANGUAGE sql STABLE AS 'SELECT 2';
         CREATE DOMAIN zone AS text CHECK (VALUE <> current_setting('TimeZone'));
         CREATE FUNCTION net(r int, factor int DEFAULT rate(), tz text DEFAULT current_setting('TimeZone')) RETURNS int
         LANGUAGE plpgsql STABLE AS $$ DECLARE other zone := 'none';
         BEGIN RETURN lib.lent(r) * factor + 0 * pg_relation_size('shop'); END $$;
         CREATE FUNCTION same(int, int) RETURNS bool LANGUAGE sql IMMUTABLE AS 'SELECT $1 = $2';
         CREATE FUNCTION differs(int, int) RETURNS bool LANGUAGE sql IMMUTABLE AS 'SELECT $1 <> $2';
         CREATE OPERATOR === (LEFTARG = int, RIGHTARG = int, FUNCTION = same, NEGATOR = !==);
         CREATE OPERATOR !== (LEFTARG = int, RIGHTARG = int, FUNCTION = differs, NEGATOR = ===);
         SELECT pricing.allow_function('d', 'net(int, int, text)'), pricing.allow_function('d', 'same(int, int)')",
    );
    assert_eq!(
        bought(&mut buyer, "SELECT net(rent) AS r FROM shop WHERE NOT id === 1"),
        r#"{"r":40} {"r":60}"#
    );

    // A refusal is not taken for a row that breaks the constraint.
    seller.run(
        "CREATE FUNCTION is_fine(int) RETURNS bool LANGUAGE sql IMMUTABLE AS 'SELECT stray($1) > 0';
         ALTER TABLE shop ADD CHECK (is_fine(rent))",
    );
    let error = seller
        .fails("42501", "SELECT pricing.use_support_pricing('d', 100, reset_history => true)");
    assert!(error.message().contains("stray"), "{error}");
}

#[test]
fn a_guarded_call_leaves_the_sessions_indexes_usable() {
    let (db, mut seller, _buyer) = market("support");
    seller.run(
        "CREATE FUNCTION next(int) RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT $1 + 1';
         CREATE UNIQUE INDEX ON shop (next(id))",
    );
    let mut fresh = db.connect(&seller.value("SELECT current_user"));
    fresh.run("SELECT pricing.price_query('TABLE shop'); INSERT INTO shop VALUES (1) ON CONFLICT (next(id)) DO NOTHING");
    assert_eq!(fresh.value("SELECT count(*) FROM shop"), "3");
}

#[test]
fn an_extensions_sql_function_can_be_admitted() {
    if skipped_without("citext") {
        return;
    }
    let (mut db, mut seller, mut buyer) = market("tuple");
    db.run("CREATE EXTENSION citext");
    let query = "SELECT replace(name::citext, 'N', 'x') AS name FROM shop WHERE id = 1";
    assert!(buyer.fails("42501", &price_of(query)).hint().unwrap().contains("allow_function"));
    seller.run("SELECT pricing.allow_function('d', 'replace(citext, citext, citext)')");
    assert_eq!(bought(&mut buyer, query), r#"{"name":"axx"}"#);
    buyer.run("CREATE FUNCTION own() RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT 1'");
    seller.fails("42501", "SELECT pricing.allow_function('d', 'own()')");
}

#[test]
fn a_third_roles_types_and_constraints_work_where_the_seller_uses_them() {
    let mut db = Database::new("");
    let [seller, supplier] = ["seller", "supplier"].map(|name| db.role(name));
    db.connect(&supplier).run(
        "CREATE TYPE grade AS ENUM ('a', 'b'); CREATE FUNCTION bound() RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT 9';
         CREATE FUNCTION is_small(int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN $1 < public.bound(); END'",
    );
    let mut seller = db.connect(&seller);
    seller.run("CREATE TABLE t (id int PRIMARY KEY, grade grade, n int CHECK (is_small(n))); INSERT INTO t VALUES (1, 'a', 1), (2, 'b', 2)");
    seller.sell("d", "t", 20);
    seller.run("UPDATE t SET n = 3 WHERE id = 1");
    assert_eq!(
        bought(&mut db.buyer("d", 100.0), "SELECT n FROM t WHERE grade = 'a'"),
        r#"{"n":3}"#
    );
}

#[test]
fn a_purchase_fails_if_a_definition_changes_while_it_runs() {
    let (mut db, mut seller, mut buyer) = market("support");
    seller.run(
        "CREATE TEXT SEARCH CONFIGURATION words (COPY = simple); CREATE DOMAIN small AS int;
         CREATE FUNCTION inner_step(int) RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT $1';
         CREATE FUNCTION slow(n int) RETURNS int LANGUAGE plpgsql STABLE AS $$
         BEGIN n := inner_step(n); PERFORM pg_advisory_xact_lock_shared(1); RETURN n; END $$;
         SELECT pricing.allow_function('d', 'slow(int)')",
    );
    seller.run(
        "CREATE TABLE split (id int, n int) PARTITION BY LIST (id); CREATE TABLE first PARTITION OF split DEFAULT PARTITION BY LIST (n);
         CREATE TABLE leaf PARTITION OF first FOR VALUES IN (1, 2); INSERT INTO split VALUES (1, 1), (2, 2);
         CREATE TABLE late AS SELECT 3 AS id, 3 AS n",
    );
    seller.sell("s", "split", 4);
    seller.run(&format!("SELECT pricing.allow('s', '{}')", buyer.value("SELECT current_user")));
    let purchase = purchase_of(
        "SELECT slow(rent)::small, to_tsvector('words', name), size, (SELECT max(n) FROM split) FROM shop",
    );
    let process = buyer.value("SELECT pg_backend_pid()");
    for change in [
        "ALTER TEXT SEARCH CONFIGURATION words DROP MAPPING FOR asciiword",
        "ALTER TYPE size RENAME VALUE 'small' TO 'tiny'; ALTER TYPE size RENAME VALUE 'tiny' TO 'small'",
        "ALTER DOMAIN small ADD CHECK (VALUE < 99) NOT VALID",
        "ALTER FUNCTION slow COST 5",
        "ALTER TABLE first ATTACH PARTITION late FOR VALUES IN (3)",
        "CREATE OR REPLACE FUNCTION inner_step(int) RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT $1 + 1'",
    ] {
        db.run("SELECT pg_advisory_lock(1)");
        std::thread::scope(|scope| {
            scope.spawn(|| buyer.fails("40001", &purchase));
            db.wait_until(&format!("pg_blocking_pids({process}) <> '{{}}'"));
            seller.run(change);
            db.run("SELECT pg_advisory_unlock(1)");
        });
        assert_eq!(buyer.balance(), 1000.0, "{change}");
    }
    buyer.run(&purchase);
}

#[test]
fn no_view_shows_the_price_of_a_purchase_that_was_rolled_back() {
    let (_db, mut seller, mut buyer) = market("support");
    seller.run("SELECT pricing.alter_dataset('d', quotes => 'ceiling')");
    // An SQL function reads on where it stopped, and a scan has settled which rows of its
    // page it sees.
    buyer.run(
        "CREATE FUNCTION amounts() RETURNS SETOF numeric LANGUAGE sql AS 'SELECT amount FROM pricing.purchases';
         SELECT pricing.buy('SELECT id FROM shop'); SET enable_indexscan = off; SET enable_bitmapscan = off",
    );
    buyer.run("BEGIN; DECLARE c CURSOR FOR SELECT amounts() FROM generate_series(1, 2); FETCH 1 FROM c; SAVEPOINT s");
    for bound in [5, 50] {
        buyer.buy(&format!(
            "SELECT name FROM shop WHERE (SELECT rent FROM shop WHERE id = 1) < {bound}"
        ));
    }
    let ceilings = buyer.lines("SELECT amount FROM pricing.purchases WHERE id > 1");
    buyer.run("FETCH 1 FROM c; ROLLBACK TO s");
    assert_eq!((buyer.lines("FETCH ALL FROM c"), &ceilings[0]), (ceilings.clone(), &ceilings[1]));
}
