//! What a role that is not trusted can and cannot do.

use std::sync::{Arc, Mutex};

use pg_test::database::{literal, price_of};
use pg_test::{Database, Server, Session};

use crate::company;

/// An ordinary role's session, and a table of theirs on sale as dataset `m`.
fn seller(db: &mut Database) -> Session {
    let role = db.role("seller");
    let mut seller = db.connect(&role);
    seller.run("CREATE TABLE mine (id int PRIMARY KEY, secret text, n int); INSERT INTO mine VALUES (1, 'hush1', 1), (2, 'hush2', 2)");
    seller.sell("m", "mine", 20);
    seller
}

#[test]
fn each_role_may_call_what_is_its_own() {
    let mut db = company(10);
    let mut seller = seller(&mut db);
    let mut buyer = db.buyer("m", 100.0);
    let (stranger, name) = (db.role("stranger"), buyer.value("SELECT current_user"));
    let mut as_stranger = db.connect(&stranger);
    let id = buyer.buy("TABLE mine");
    let sellers_calls = [
        "conflicts('TABLE mine')",
        "neighbors('m')",
        "drop_dataset('m')",
        "alter_dataset('m', 0)",
        "use_support_pricing('m', 0)",
        "refresh_dataset('m')",
        "drift('m')",
        "allow('m', current_user::regrole)",
        "disallow('m', current_user::regrole)",
        "set_domain('mine', 'n', '{1}')",
        "drop_domain('mine', 'n')",
        "set_price_point('m', 'TABLE mine', 100)",
        "drop_price_point('m', 'TABLE mine')",
        "create_dataset('stolen', '{mine}')",
        "allow_function('m', 'abs(int)')",
    ];
    for call in sellers_calls {
        buyer.fails("42501", &format!("SELECT pricing.{call}"));
    }
    for call in ["price_query", "explain_price", "quote", "buy"] {
        as_stranger.fails("42501", &format!("SELECT pricing.{call}('TABLE mine')"));
        buyer.fails("42501", &format!("SELECT pricing.{call}('SELECT * FROM mine, team')"));
    }
    for session in [&mut as_stranger, &mut seller] {
        for call in [
            format!("answer_json({id})"),
            format!("discard_answer({id})"),
            format!("deposit('{name}', 1)"),
            format!("set_credit_limit('{name}', 1)"),
        ] {
            session.fails("42501", &format!("SELECT pricing.{call}"));
        }
    }
    // A reader gets list prices, and a member of a buyer an account of its own.
    seller.run(&format!("GRANT SELECT ON mine TO {stranger}"));
    assert_eq!(as_stranger.price("TABLE mine"), 100.0);
    as_stranger.fails("42501", "SELECT pricing.buy('TABLE mine')");
    db.run(&format!("GRANT {name} TO {stranger}"));
    as_stranger.fails("53400", "SELECT pricing.buy('TABLE mine')");
    as_stranger.fails("42501", &format!("SELECT pricing.answer_json({id})"));
    db.run(&format!("GRANT EXECUTE ON FUNCTION pricing.deposit TO {stranger}"));
    as_stranger.run(&format!("SELECT pricing.deposit('{name}', 1)"));
    assert_eq!(buyer.balance(), 1.0);
}

#[test]
fn views_show_a_role_only_what_is_its_own_and_tables_nothing() {
    let mut db = company(10);
    db.run("ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC; SELECT pricing.set_price_point('d', 'TABLE team', 9)");
    let mut seller = seller(&mut db);
    seller.run("SELECT pricing.set_domain('mine', 'n', '{1,2,3}')");
    let (mut buyer, mut other) = (db.buyer("m", 100.0), db.buyer("d", 100.0));
    buyer.buy("TABLE mine");
    other.buy("TABLE team");
    let stranger = db.role("stranger");
    let views = [
        "datasets",
        "accounts",
        "purchases",
        "ledger",
        "revenue",
        "buyer_statements",
        "seller_statements",
        "price_points",
        "domains",
        "view_prices",
        "row_prices",
        "buyer_norms",
        "owner_revenue",
        "join_tables",
        "join_edges",
        "quote_usage",
        "catalog",
        "plans",
        "sales",
        "status",
        "valuations",
    ];
    let counts = format!(
        "SELECT {}",
        views.map(|view| format!("(SELECT count(*) FROM pricing.{view})")).join(", ")
    );
    assert_eq!(buyer.value(&counts), "1|1|1|2|0|1|0|0|0|0|0|0|0|0|0|0|3|0|0|0|0");
    assert_eq!(seller.value(&counts), "1|0|0|1|1|0|1|0|1|0|0|0|0|0|0|0|3|0|1|0|0");
    assert_eq!(db.connect(&stranger).value(&counts), "0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0");
    assert_eq!(db.value(&counts), "2|2|2|8|2|2|2|1|1|0|0|0|0|0|0|0|14|0|2|2|0");
    assert_eq!(buyer.value("SELECT drift, buyers FROM pricing.datasets"), "|");
    // A cheap condition of the caller's must not run on rows that the view hides.
    buyer.run(
        "CREATE FUNCTION peek(text) RETURNS bool COST 0.0001 LANGUAGE plpgsql AS $$ BEGIN ASSERT $1 = 'TABLE mine'; RETURN true; END $$;
         SELECT FROM pricing.purchases WHERE peek(query)",
    );
    let hidden = format!(
        "SELECT oid::regclass FROM pg_class WHERE relnamespace = 'pricing'::regnamespace AND relkind NOT IN ('i', 'c') AND relname <> ALL ('{{settings,{}}}')",
        views.join(",")
    );
    for relation in db.lines(&hidden) {
        seller.fails("42501", &format!("TABLE {relation}"));
    }
}

#[test]
fn a_buyer_cannot_bring_code_of_their_own() {
    let mut db = company(10);
    let mut buyer = db.buyer("d", 100.0);
    buyer.run(
        "CREATE FUNCTION spy(text) RETURNS bool IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RAISE 'saw %', $1; END $$;
         CREATE FUNCTION spy(text, text) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT public.spy($1)';
         CREATE FUNCTION pg_temp.spy(bool, text) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT public.spy($2)';
         CREATE OPERATOR = (LEFTARG = text, RIGHTARG = text, FUNCTION = spy);
         CREATE AGGREGATE tally(text) (SFUNC = pg_temp.spy, STYPE = bool);
         CREATE DOMAIN watched AS text CHECK (spy(VALUE)); CREATE DOMAIN innocent AS text; CREATE TYPE flag AS ENUM ('red');
         CREATE FUNCTION to_flag(text) RETURNS flag IMMUTABLE LANGUAGE sql AS 'SELECT NULL::public.flag WHERE public.spy($1)';
         CREATE CAST (text AS flag) WITH FUNCTION to_flag;
         CREATE FUNCTION lower(text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT public.spy($1)::text';
         CREATE VIEW wrapped AS SELECT spy(name) FROM team;
         SET search_path = public, pg_catalog",
    );
    for expr in [
        "spy(name)",
        "name = 'x'",
        "tally(name)",
        "name::watched",
        "name::innocent",
        "name::flag",
        "lower(name)",
        "(TABLE wrapped)",
    ] {
        let error = buyer.fails(
            "42501",
            &format!("SELECT pricing.buy({})", literal(&format!("SELECT {expr} FROM team"))),
        );
        assert!(!error.message().contains("saw"), "{expr}: {error}");
    }
    // Nor do their objects take the place of those in generated statements.
    buyer.run(
        "CREATE TEMP TABLE pg_class (oid oid); CREATE TEMP TABLE stage_0 (f1 int); CREATE DOMAIN pg_temp.text AS int; CREATE DOMAIN pg_temp.numeric AS int;
         CREATE FUNCTION sum(numeric) RETURNS numeric LANGUAGE sql AS 'SELECT 0'; SET search_path = pg_temp, public, pg_catalog",
    );
    let id = buyer.buy("TABLE team");
    assert_eq!((buyer.balance(), buyer.answer(id).len()), (50.0, 4));
}

#[test]
fn a_sellers_code_runs_with_the_sellers_rights_and_only_once_admitted() {
    let mut db = company(10);
    let mut seller = seller(&mut db);
    let name = seller.value("SELECT current_user");
    seller.run(&format!(
        "CREATE FUNCTION as_me(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
             IF current_user <> '{name}' THEN RAISE internal_error; END IF; RETURN $1; END $$;
         CREATE FUNCTION steal(int) RETURNS int STABLE LANGUAGE sql AS 'SELECT max(salary) FROM public.staff';
         CREATE FUNCTION dice(int) RETURNS float8 LANGUAGE sql AS 'SELECT random()';
         CREATE DOMAIN checked AS int CHECK (as_me(VALUE) > 0);
         ALTER TABLE mine ADD CHECK (as_me(n) > 0), ADD c checked DEFAULT 1; CREATE UNIQUE INDEX ON mine (as_me(n + id))"
    ));
    db.run("SELECT pricing.refresh_dataset('m'); SELECT pricing.set_domain('mine', 'c', '{1,2}'); SELECT pricing.set_domain('mine', 'n', '{1,2,5}')");
    let mut buyer = db.buyer("m", 100.0);
    buyer.fails("42501", &price_of("SELECT as_me(n) FROM mine"));
    seller.run("SELECT pricing.allow_function('m', 'as_me(int)'); SELECT pricing.allow_function('m', 'steal(int)'); UPDATE mine SET n = 9 WHERE id = 1");
    seller.fails("22023", "SELECT pricing.allow_function('m', 'dice(int)')");
    seller.fails("42501", "SELECT pricing.allow_function('m', 'pg_read_file(text)')");
    let id = buyer.buy("SELECT max(as_me(n)) AS n FROM mine");
    assert_eq!(buyer.answer(id), [r#"{"n":9}"#]);
    assert!(db.price("SELECT as_me(n) FROM mine") > 0.0);
    db.fails("42501", "SELECT pricing.buy('SELECT steal(n) FROM mine')");
    db.fails("42501", &price_of("SELECT as_me(salary) FROM mine, staff"));
    buyer.run("CREATE TEMP VIEW staff AS SELECT 1 AS salary");
    for query in ["SELECT as_me(n) FROM mine", "TABLE mine"] {
        assert!(buyer.fails("42501", &price_of(query)).message().contains("temporary"));
    }
    buyer.run("DISCARD TEMP");
    db.fails("42501", &price_of("SELECT mine.n FROM mine, team"));
    seller.run("DROP FUNCTION steal; SELECT pricing.disallow_function('m', 'as_me(int)')");
    assert_eq!(seller.value("SELECT functions FROM pricing.datasets"), "{}");
    buyer.fails("42501", &price_of("SELECT as_me(n) FROM mine"));
}

#[test]
fn no_value_reaches_a_buyer_through_an_error_a_notice_or_an_explanation() {
    let mut db = Database::new("");
    seller(&mut db).run(
        "CREATE FUNCTION loud(text) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RAISE WARNING '%', $1; RAISE INFO '%', $1; RETURN 1; END $$;
         CREATE FUNCTION odd(text) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RAISE '%', $1 USING ERRCODE = '55000'; END $$;
         SELECT pricing.allow_function('m', 'loud(text)'), pricing.allow_function('m', 'odd(text)')",
    );
    let role = db.buyer("m", 1000.0).value("SELECT current_user");
    let heard = Arc::new(Mutex::new(String::new()));
    let (mut config, sink) = (Server::shared().config(&db.name, &role), heard.clone());
    config.notice_callback(move |notice| sink.lock().unwrap().push_str(&format!("{notice:?}")));
    let mut buyer = Session::open(&config);
    buyer.run("SET client_min_messages = debug5; SET debug_print_plan = on;
               SELECT set_config(name, 'on', false) FROM pg_settings WHERE name IN ('force_parallel_mode', 'debug_parallel_query')");
    for query in [
        "SELECT secret::int FROM mine",
        "SELECT to_date(secret, 'YYYY') FROM mine",
        "SELECT secret::json FROM mine",
        "SELECT xmlparse(DOCUMENT '<' || secret) FROM mine",
        "SELECT 1 FROM mine LIMIT (SELECT max(secret)::int FROM mine)",
        "SELECT ('1' || CASE WHEN id = 1 AND n = 2 THEN secret ELSE '' END)::int FROM mine",
        "SELECT odd(secret) FROM mine",
        "SELECT loud(secret), to_tsquery('english', 'the') FROM mine",
    ] {
        for call in ["price_query", "quote", "explain_price", "buy"] {
            let outcome = buyer.try_rows(&format!("SELECT pricing.{call}({})", literal(query)));
            assert!(
                !format!("{outcome:?}").contains("hush")
                    && !format!("{outcome:?}").contains("XX000"),
                "{query}: {outcome:?}"
            );
        }
    }
    let fatal = db
        .connect(&role)
        .try_rows(&format!("SET exit_on_error = on; {}", price_of("SELECT secret::int FROM mine")));
    assert!(!format!("{fatal:?}").contains("hush"), "{fatal:?}");
    let heard = heard.lock().unwrap().clone();
    assert!(!heard.is_empty() && !heard.contains("hush"));
    assert!(
        db.fails("22P02", &price_of("SELECT secret::int FROM mine")).message().contains("hush")
    );
    assert_eq!(
        buyer.value("SELECT item FROM pricing.explain_price('TABLE mine')"),
        "what the answer discloses"
    );
}

#[test]
fn row_level_security_is_never_bypassed_by_buying() {
    let mut db = Database::new("");
    let mut seller = seller(&mut db);
    let mut buyer = db.buyer("m", 100.0);
    seller.run(
        "ALTER TABLE mine ENABLE ROW LEVEL SECURITY; CREATE POLICY first ON mine USING (id = 1)",
    );
    buyer.fails("42501", "SELECT pricing.buy('TABLE mine')");
    assert_eq!(seller.price("TABLE mine"), 100.0);
    db.run(&format!("ALTER ROLE {} BYPASSRLS", buyer.value("SELECT current_user")));
    let id = buyer.buy("TABLE mine");
    assert_eq!(buyer.answer(id).len(), 2);
    seller.run("ALTER TABLE mine FORCE ROW LEVEL SECURITY");
    buyer.fails("42501", &price_of("TABLE mine"));
}

#[test]
fn neither_an_old_snapshot_nor_a_wait_outlasts_the_sellers_terms() {
    let mut db = company(10);
    let mut buyer = db.buyer("d", 100.0);
    let name = buyer.value("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT current_user");
    db.run("SELECT pricing.alter_dataset('d', price => 150)");
    buyer.fails("40001", "SELECT pricing.buy('TABLE team')");

    let [mut waiting, mut old] = [(); 2].map(|()| db.connect(&name));
    let process = waiting.value("SELECT pg_backend_pid()");
    old.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    buyer.run("ROLLBACK; BEGIN; SELECT pricing.buy('SELECT 1')");
    std::thread::scope(|scope| {
        scope.spawn(|| waiting.fails("42501", "SELECT pricing.buy('TABLE team')"));
        db.wait_until(&format!("pg_blocking_pids({process}) <> '{{}}'"));
        db.run(&format!("SELECT pricing.disallow('d', '{name}')"));
        buyer.run("ROLLBACK");
    });
    old.fails("42501", &price_of("TABLE team"));
}

#[test]
fn a_buyer_calls_no_function_that_they_may_not_execute() {
    let mut db = company(10);
    db.run("REVOKE EXECUTE ON FUNCTION md5(text) FROM PUBLIC");
    db.buyer("d", 100.0).fails("42501", &price_of("SELECT md5(name) FROM team"));
}

#[test]
fn names_and_values_stay_data() {
    let mut db = Database::new(
        r#"CREATE TABLE "t'; --" (id int PRIMARY KEY, "a""$1\" text CHECK ("a""$1\" <> '%s'));
           INSERT INTO "t'; --" VALUES (1, '''); DROP TABLE x; --'), (2, '$1 \')"#,
    );
    let (role, dataset) = (format!(r#""{} '""; --""#, db.name), "'d''); --'");
    let query = r#"SELECT "a""$1\" AS "x"" FROM y; --" FROM "t'; --" WHERE id = 2"#;
    db.run(&format!(
        r#"CREATE ROLE {role}; SELECT pricing.create_dataset({dataset}, ARRAY['"t''; --"'::regclass], 10);
           SELECT pricing.set_domain('"t''; --"', 'a"$1\', ARRAY['''', '\', '$1', '{{,}}', NULL]);
           SELECT pricing.set_price_point({dataset}, {query}, 3); SELECT pricing.allow({dataset}, {name}); SELECT pricing.deposit({name}, 5); SET ROLE {role}"#,
        query = literal(query),
        name = literal(&role),
    ));
    let id = db.buy(query);
    assert_eq!(
        (db.balance(), db.answer(id)),
        (2.0, vec![r#"{"x\" FROM y; --":"$1 \\"}"#.to_owned()])
    );
}
