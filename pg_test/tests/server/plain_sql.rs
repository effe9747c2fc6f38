//! Plain statements over tables on sale: what they answer, and what they cost.

use std::io::Read;

use pg_test::answers::Answer;
use pg_test::database::literal;
use pg_test::generate::{ALLOW_FUNCTION, Generator};
use pg_test::{Database, MODELS, Session};
use postgres::types::ToSql;

use crate::{BOOKS_BALANCE, assert_enough, seeds};

const FLIGHTS: &str = "
    CREATE TABLE flight (id int PRIMARY KEY, gone int, carrier varchar(2), day date, delay numeric(5,1),
                         late boolean GENERATED ALWAYS AS (delay > 30) STORED);
    ALTER TABLE flight DROP gone;
    INSERT INTO flight SELECT n, (ARRAY['AA', 'UA', 'DL'])[1 + n % 3], date '2024-01-01' + n % 7, n * 37 % 60
    FROM generate_series(1, 60) n;
    COMMENT ON COLUMN flight.delay IS 'minutes';
    CREATE TABLE private (id int); INSERT INTO private VALUES (1); ANALYZE";

pub fn market(model: &str) -> (Database, Session) {
    let mut db = Database::new(FLIGHTS);
    match model {
        // Enough for each few rows to have one.
        "support" => db.sell("d", "flight", 600),
        _ => db.sell_under(model, "d", "flight"),
    }
    let analyst = db.analyst("d", 1000.0);
    (db, analyst)
}

pub fn purchases(session: &mut Session) -> usize {
    session.number("SELECT count(*) FROM pricing.purchases") as usize
}

/// What some work takes from the balance.
fn cost(analyst: &mut Session, work: impl FnOnce(&mut Session)) -> String {
    let before = analyst.value("SELECT balance FROM pricing.accounts");
    work(analyst);
    analyst.value(&format!("SELECT {before} - balance FROM pricing.accounts"))
}

fn quote(analyst: &mut Session, query: &str) -> String {
    analyst.value(&format!("SELECT pricing.quote({})", literal(query)))
}

fn explained(analyst: &mut Session, statement: &str) -> String {
    let plan = analyst.lines(&format!("EXPLAIN {statement}"));
    let prices = plan.iter().filter_map(|line| line.trim().strip_prefix("Price: "));
    prices.collect::<Vec<_>>().join(" ")
}

fn copied(session: &mut Session, statement: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    session.client.copy_out(statement).unwrap().read_to_end(&mut bytes).unwrap();
    bytes
}

#[test]
fn each_kind_of_statement_pays_its_querys_quote_under_every_model() {
    for model in MODELS {
        let (mut db, mut analyst) = market(model);
        analyst.run(
            "CREATE TEMP TABLE got (id int, delay numeric(5,1));
             CREATE VIEW delays AS SELECT id, delay FROM flight;
             CREATE FUNCTION inlined() RETURNS SETOF flight LANGUAGE sql STABLE AS 'TABLE flight';
             CREATE FUNCTION looped(low int) RETURNS SETOF got LANGUAGE plpgsql AS
                 'BEGIN RETURN QUERY SELECT id, delay FROM flight WHERE id BETWEEN low AND low + 3; END';
             PREPARE prepared (int, int) AS SELECT id, delay FROM flight WHERE id BETWEEN $1 AND $2",
        );
        let statements = [
            "{query}",
            "EXECUTE prepared ({low}, {low} + 3)",
            "BEGIN READ ONLY; DECLARE c CURSOR FOR {query}; FETCH 1 c; FETCH ALL c; ROLLBACK",
            "DECLARE held SCROLL CURSOR WITH HOLD FOR {query}; MOVE LAST held; MOVE ABSOLUTE 0 held; FETCH ALL held",
            "CREATE TABLE made AS {query}; TABLE made",
            "CREATE MATERIALIZED VIEW kept AS {query}; TABLE kept",
            "INSERT INTO got {query} RETURNING *",
            "WITH f AS (TABLE flight) INSERT INTO got SELECT id, delay FROM f WHERE {range} RETURNING *",
            "WITH added AS (INSERT INTO got {query} RETURNING *) TABLE added",
            "TRUNCATE got; MERGE INTO got USING ({query}) s ON false WHEN NOT MATCHED THEN INSERT VALUES (s.*); TABLE got",
            "SELECT * FROM delays WHERE {range}",
            "SELECT id, delay FROM inlined() WHERE {range}",
            "SELECT * FROM looped({low})",
        ];
        for (low, statement) in (1..).step_by(4).zip(statements) {
            let range = format!("id BETWEEN {low} AND {}", low + 3);
            let query = format!("SELECT id, delay FROM flight WHERE {range}");
            let statement = statement.replace("{query}", &query).replace("{range}", &range);
            let statement = statement.replace("{low}", &low.to_string());
            let (quoted, count) = (quote(&mut analyst, &query), purchases(&mut analyst));
            assert_ne!(quoted, "0.000000", "{model}: {query}");
            let paid = cost(&mut analyst, |analyst| {
                assert_eq!(analyst.rows(&statement), db.rows(&query), "{model}: {statement}");
            });
            assert_eq!(
                (paid, purchases(&mut analyst)),
                (quoted, count + 1),
                "{model}: {statement}"
            );
        }
        for statement in [
            "COPY (SELECT day FROM flight WHERE id > 55 ORDER BY id) TO STDOUT (FORMAT csv, HEADER)",
            "COPY flight (id, carrier) TO STDOUT (FORMAT binary)",
            "COPY flight TO STDOUT",
        ] {
            assert_eq!(copied(&mut analyst, statement), copied(&mut db, statement), "{statement}");
        }
        assert_eq!(quote(&mut analyst, "SELECT day FROM flight WHERE id = 60"), "0.000000");
        assert!(db.holds(BOOKS_BALANCE));
    }
}

#[test]
fn generated_queries_get_what_buy_gets_for_the_same_price() {
    let (mut total, mut sold) = (0, 0);
    for seed in seeds(0..3) {
        let mut generator = Generator::new(seed);
        let mut db = Database::new(&generator.schema());
        db.sell("d", "t0,t1,t2", 20);
        db.run(ALLOW_FUNCTION);
        let (mut analyst, mut buyer) = (db.analyst("d", 1e6), db.buyer("d", 1e6));
        let mut queries: Vec<String> = (0..20).map(|_| generator.query()).collect();
        queries.extend((0..8).map(|_| generator.special_query()));
        for query in queries {
            total += 1;
            let state = |error: Box<postgres::error::DbError>| error.code().clone();
            let bought = buyer.try_rows(&format!("SELECT pricing.buy({})", literal(&query)));
            let expected = bought.map_err(state).map(|id| {
                let id = id[0][0].as_ref().unwrap();
                let columns =
                    buyer.value(&format!("SELECT columns FROM pricing.purchases WHERE id = {id}"));
                buyer.rows(&format!("SELECT * FROM pricing.answer({id}) AS t ({columns})"))
            });
            sold += usize::from(expected.is_ok());
            assert_eq!(analyst.try_rows(&query).map_err(state), expected, "seed {seed}: {query}");
            assert_eq!(analyst.balance(), buyer.balance(), "seed {seed}: {query}");
        }
    }
    assert_enough(sold, total * 3 / 4, "queries are sold");
}

#[test]
fn names_types_and_values_are_a_readers_under_the_sessions_settings() {
    let mut db = Database::new(
        r#"CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE TYPE pair AS (x int, y text);
           CREATE DOMAIN small AS int NOT NULL CHECK (VALUE < 9);
           CREATE TABLE t (id int PRIMARY KEY, m mood, s small, a mood[], j json, f float8, c pair, z timestamptz,
                           i interval, b bytea, w char(3) COLLATE "C", n numeric(6,2));
           INSERT INTO t VALUES (1, 'sad', 1, '{glad,NULL}', '{"a":  [1]}', 0.1::float8 + 0.2, '(1,"é,""")',
                                 '2020-01-02 20:04+00', '1 mon -2 days', '\x00ff', 'a', 1.5),
                                (2, NULL, 2, NULL, NULL, 'NaN', '(,)', 'infinity', NULL, '', NULL, NULL);
           CREATE TABLE parts (id int) PARTITION BY LIST (id); CREATE TABLE part PARTITION OF parts FOR VALUES IN (1);
           CREATE TABLE rest PARTITION OF parts DEFAULT; INSERT INTO parts VALUES (1), (2)"#,
    );
    db.sell("d", "t,parts", 50);
    let mut analyst = db.analyst("d", 1000.0);
    for session in [&mut analyst, &mut db] {
        session.run("SET DateStyle = 'SQL, DMY'; SET IntervalStyle = sql_standard; SET TimeZone = 'Asia/Tokyo'");
    }
    let walk = "WITH RECURSIVE w AS (SELECT id FROM t WHERE id = 1 UNION ALL SELECT t.id FROM t, w WHERE t.id = w.id + 1)";
    for query in [
        "SELECT * FROM t ORDER BY id",
        "SELECT id, id, t, 'text', NULL FROM t ORDER BY 1",
        "SELECT z::date, extract(hour FROM z) FROM t WHERE z < '03/01/2020 06:00'",
        "SELECT u.s FROM t LEFT JOIN t AS u ON false",
        "SELECT ROW(id, ROW(m, z)), q, r FROM (SELECT id, m, z FROM t) q, (SELECT ROW(n) r FROM t WHERE id = 1) o ORDER BY id",
        "SELECT array_agg(ROW(id, w) ORDER BY id) FROM t",
        "SELECT m, id % 2, count(*) FROM t GROUP BY ROLLUP (m, id % 2) ORDER BY 1, 2, 3",
        &format!("{walk} SEARCH BREADTH FIRST BY id SET place SELECT id FROM w ORDER BY place"),
        &format!("{walk} CYCLE id SET has_cycle USING path SELECT id, has_cycle FROM w ORDER BY 1"),
        "SELECT FROM t",
        "TABLE part",
    ] {
        let [bought, read] = [&mut analyst, &mut db].map(|s| Answer::of(s, query).unwrap());
        assert_eq!(
            (bought.names, bought.types, bought.rows),
            (read.names, read.types, read.rows),
            "{query}"
        );
    }
    let count = purchases(&mut analyst);
    analyst.fails("0A000", "SELECT CASE id WHEN 1 THEN ROW(1) ELSE ROW(m, n) END FROM t");
    assert_eq!(purchases(&mut analyst), count);
}

#[test]
fn a_wrapped_query_keeps_the_order_that_its_columns_show() {
    for model in MODELS {
        let (mut db, mut analyst) = market(model);
        let ranked = "SELECT id, delay FROM flight WHERE id < 9 ORDER BY delay DESC";
        for query in [
            format!("SELECT * FROM ({ranked}) t"),
            format!("SELECT * FROM ({ranked}) t LIMIT 3"),
            format!("SELECT -id, d FROM (SELECT id, delay AS d FROM ({ranked} LIMIT 5) t) u"),
            "WITH t AS (SELECT carrier, sum(id) FROM flight GROUP BY 1 ORDER BY 2 DESC) TABLE t LIMIT 2".into(),
        ] {
            assert_eq!(analyst.rows(&query), db.rows(&query), "{model}: {query}");
        }
        // How the delays compare is not paid for here.
        let ids = analyst.lines(&format!("SELECT id FROM ({ranked}) t"));
        assert_eq!(ids.concat(), "12345678", "{model}");
    }
}

#[test]
fn a_cursor_moves_as_a_readers_does_for_one_purchase() {
    let (mut db, mut analyst) = market("tuple");
    let open = "BEGIN; SET LOCAL work_mem = 64;
                DECLARE c CURSOR FOR SELECT id, repeat(carrier, 900) FROM flight ORDER BY id";
    [&mut analyst, &mut db].into_iter().for_each(|session| session.run(open));
    for step in ["3", "BACKWARD 1", "LAST", "2", "BACKWARD 2", "ABSOLUTE 7", "BACKWARD ALL", "1"] {
        let fetch = format!("FETCH {step} c");
        assert_eq!(analyst.rows(&fetch), db.rows(&fetch), "{step}");
    }
    assert_eq!(purchases(&mut analyst), 1);
}

#[test]
fn functions_of_every_form_answer_as_for_a_reader() {
    let (mut db, mut analyst) = market("tuple");
    analyst.run(
        "CREATE FUNCTION returned(n int) RETURNS date RETURN (SELECT day FROM flight WHERE id = n);
         CREATE FUNCTION atomic(n int) RETURNS SETOF flight STABLE BEGIN ATOMIC SELECT * FROM flight WHERE id < n; END;
         CREATE FUNCTION by_field() RETURNS date LANGUAGE plpgsql AS
             'DECLARE r record; BEGIN SELECT 2 AS n INTO r; RETURN (SELECT day FROM flight WHERE id = r.n); END'",
    );
    for query in [
        "SELECT returned(n) FROM generate_series(1, 3) n",
        "SELECT r, to_json(r) FROM atomic(3) r ORDER BY id",
        "SELECT by_field()",
    ] {
        assert_eq!(analyst.rows(query), db.rows(query), "{query}");
    }
    // These read nothing on sale, and end only since the planner drops a branch.
    analyst.run(
        "CREATE FUNCTION one(n int) RETURNS SETOF int LANGUAGE sql STABLE AS 'SELECT n';
         CREATE FUNCTION product(n int) RETURNS SETOF int LANGUAGE sql STABLE
             AS 'SELECT CASE WHEN n <= 1 THEN 1 ELSE n * (SELECT * FROM product(n - 1)) END';
         CREATE FUNCTION some_of(low int DEFAULT 7, high int DEFAULT 99) RETURNS SETOF flight LANGUAGE sql STABLE
             AS 'SELECT * FROM flight WHERE id BETWEEN low AND high'",
    );
    assert_eq!(
        analyst.value("SELECT CASE WHEN true THEN 0 ELSE (SELECT * FROM one(1 / 0)) END"),
        "0"
    );
    assert_eq!(analyst.value("SELECT * FROM product(5)"), "120");
    assert_eq!(analyst.lines("SELECT id FROM some_of(high => 4 + 4)"), ["7", "8"]);
    let whole =
        "DO 'DECLARE r record; BEGIN SELECT 2 AS n INTO r; PERFORM to_json(r) FROM flight; END'";
    assert!(analyst.fails("0A000", whole).message().contains("of type record"));
}

#[test]
fn a_prepared_statement_buys_for_each_run_with_its_values() {
    let (mut db, mut analyst) = market("tuple");
    let query = "SELECT id, carrier FROM flight WHERE id = ANY ($1) AND carrier <> $2 LIMIT $3";
    let (bought, read) =
        (analyst.client.prepare(query).unwrap(), db.client.prepare(query).unwrap());
    assert_eq!(bought.columns()[1].table_oid(), read.columns()[1].table_oid());
    assert_eq!(purchases(&mut analyst), 0);
    // From the sixth run on, the plan is a generic one.
    for id in 1..=9 {
        let limit: i64 = if id == 9 { 0 } else { 5 };
        let params: [&(dyn ToSql + Sync); 3] = [&vec![id, id + 20], &"'); --", &limit];
        let [bought, read] = [(&mut analyst, &bought), (&mut db, &read)].map(|(session, query)| {
            let rows = session.client.query(query, &params).unwrap();
            rows.iter().map(|row| (row.get(0), row.get(1))).collect::<Vec<(i32, String)>>()
        });
        assert_eq!(bought, read);
    }
    assert_eq!((purchases(&mut analyst), analyst.balance()), (8, 984.0));
    assert_eq!(
        analyst.value("SELECT query, params FROM pricing.purchases WHERE id = 8"),
        format!(r#"{query}|{{"{{8,28}}","'); --",5}}"#)
    );
    assert_eq!(
        analyst.notices().pop().unwrap(),
        "purchase 8 cost 2.000000; the balance is 984.000000"
    );
}

#[test]
fn a_cached_plan_follows_the_role_and_its_rights() {
    let (mut db, mut analyst) = market("tuple");
    let (role, reader) = (analyst.value("SELECT current_user"), db.role("reader"));
    db.run(&format!(
        "GRANT SELECT ON flight TO {reader}; ALTER ROLE {role} NOINHERIT; GRANT {reader} TO {role}"
    ));
    analyst.run("PREPARE p AS SELECT day FROM flight WHERE id = 1");
    for (change, count) in
        [(&*format!("SET ROLE {reader}"), 0), ("RESET ROLE", 1), (&format!("SET ROLE {reader}"), 1)]
    {
        analyst.run(&format!("{change}; EXECUTE p"));
        assert_eq!(purchases(&mut db), count, "{change}");
    }
    analyst.run("RESET ROLE; EXECUTE p");
    db.run(&format!("GRANT SELECT (id, day) ON flight TO {role}"));
    analyst.run("EXECUTE p; SELECT count(*) FROM flight");
    assert_eq!(purchases(&mut db), 2);
    analyst.run("SELECT delay FROM flight WHERE id = 2");
    assert_eq!(purchases(&mut db), 3);
    db.run(&format!("REVOKE ALL ON flight FROM {role}; SELECT pricing.disallow('d', '{role}')"));
    analyst.fails("42501", "EXECUTE p");
    db.run(&format!("SELECT pricing.allow('d', '{role}')"));
    analyst.run("EXECUTE p");
}

#[test]
fn a_purchase_is_never_planned_in_parallel() {
    let (_db, mut analyst) = market("tuple");
    analyst.run(
        "CREATE FUNCTION day_of(int) RETURNS date LANGUAGE plpgsql STABLE PARALLEL RESTRICTED
             AS 'BEGIN RETURN (SELECT day FROM flight WHERE id = 1); END';
         CREATE TABLE mine AS SELECT 1 AS n;
         SELECT set_config(name, 'on', false) FROM pg_settings WHERE name IN ('force_parallel_mode', 'debug_parallel_query');
         SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0",
    );
    assert_eq!(analyst.value("SELECT id FROM flight WHERE id = 2"), "2");
    assert!(analyst.fails("42501", "SELECT day_of(n) FROM mine").message().contains("parallel"));
    analyst.run("RESET ALL; SET pricing.max_price = 1; SELECT day_of(1)");
}

#[test]
fn own_tables_and_views_are_as_the_statement_saw_them() {
    let (_db, mut analyst) = market("tuple");
    analyst.run(
        "BEGIN; CREATE TABLE mine AS SELECT 1 AS id; CREATE VIEW second AS SELECT id FROM flight WHERE id = 2;
         DECLARE c CURSOR FOR SELECT id FROM mine JOIN flight USING (id); UPDATE mine SET id = 3",
    );
    assert_eq!(analyst.value("FETCH ALL c"), "1");
    assert_eq!(analyst.value("SELECT pricing.fetch_json('TABLE second', 1)"), r#"{"id":2}"#);
}

#[test]
fn nothing_is_bought_without_a_limit_or_above_it() {
    let (mut db, mut analyst) = market("tuple");
    let query = "SELECT * FROM flight WHERE id < 4";
    analyst.run("RESET pricing.max_price");
    let error = analyst.fails("53400", query);
    assert!(error.message().contains("3.000000"), "{error}");
    assert_eq!(error.hint(), Some("To pay it, SET pricing.max_price = 3.000000."));
    analyst.fails("53400", &format!("SELECT pricing.fetch_json('{query}', NULL)"));
    analyst.run("SET pricing.max_price = 2.9999999");
    analyst.fails("53400", query);
    for value in ["-1", "'NaN'", "'5 euros'", "'1,5'"] {
        analyst.fails("22023", &format!("SET pricing.max_price = {value}"));
    }
    assert_eq!(purchases(&mut analyst), 0);
    analyst.run(&format!("SET pricing.max_price = 3e0; {query}; RESET pricing.max_price; {query}"));

    // The limit is for each statement of a message, and for all that one statement calls.
    analyst.run(
        "SET pricing.max_price = 2; SELECT * FROM flight WHERE id IN (4, 5); SELECT * FROM flight WHERE id IN (6, 7);
         CREATE FUNCTION day_of(int) RETURNS date LANGUAGE sql AS 'SELECT day FROM flight WHERE id = $1'",
    );
    analyst.fails("53400", "SELECT day_of(n) FROM generate_series(11, 20) n");
    assert_eq!(analyst.balance(), 991.0);

    let role = analyst.value("SELECT current_user");
    db.run(&format!("ALTER ROLE {role} SET pricing.max_price = 1; ALTER ROLE {role} SET default_transaction_read_only = on"));
    db.connect(&role).run("SELECT * FROM flight WHERE id = 30");
    let mut config = pg_test::Server::shared().config(&db.name, &role);
    Session::open(config.options("-c pricing.max_price=Infinity")).run("TABLE flight");
    assert_eq!(analyst.balance(), 940.0);
}

#[test]
fn explain_is_a_quote_and_asking_for_columns_is_free() {
    let (mut db, mut analyst) = market("support");
    db.run("SELECT pricing.alter_dataset('d', min_price => 1)");
    let query = "SELECT carrier, avg(delay) FROM flight WHERE id < 30 GROUP BY 1";
    analyst.run(
        "RESET pricing.max_price; CREATE TEMP TABLE got (carrier text, delay numeric);
         PREPARE p (int) AS SELECT carrier, avg(delay) FROM flight WHERE id < $1 GROUP BY 1",
    );
    let quoted = quote(&mut analyst, query);
    for statement in [query, "EXECUTE p (30)", &format!("INSERT INTO got {query}")] {
        assert_eq!(explained(&mut analyst, statement), quoted, "{statement}");
    }
    assert_eq!(analyst.value("SELECT used FROM pricing.quote_usage"), "4");
    // Only the price tells two queries apart.
    let [few, many] = ["id = 1", "true"].map(|condition| {
        let mut plan =
            analyst.lines(&format!("EXPLAIN VERBOSE SELECT day FROM flight WHERE {condition}"));
        plan.retain(|line| !line.contains("Price"));
        plan
    });
    assert!(few == many && !few.concat().contains("flight"), "{few:?}");

    analyst.run(
        "SET pricing.max_price = 1000;
         CREATE FUNCTION folded() RETURNS numeric LANGUAGE sql IMMUTABLE AS 'SELECT sum(delay) FROM flight'",
    );
    for statement in [&*format!("ANALYZE {query}"), "ANALYZE EXECUTE p (9)", "SELECT folded()"] {
        analyst.fails("0A000", &format!("EXPLAIN {statement}"));
    }
    for query in [
        "SELECT * FROM flight LIMIT 0",
        "SELECT f, random() FROM flight f WHERE false",
        "SELECT * FROM (SELECT day FROM flight ORDER BY 1) q WHERE 1 = 0",
        "WITH q AS (TABLE flight) SELECT true FROM q WHERE 1 <> 1 AND id > 3 LIMIT 0",
        "SELECT count(*), max(day) FROM flight WHERE 0 = 1",
        "SELECT ctid FROM flight LIMIT 0",
    ] {
        let [free, read] = [&mut analyst, &mut db].map(|s| Answer::of(s, query).unwrap());
        assert_eq!(
            (free.names, free.types, free.rows),
            (read.names, read.types, read.rows),
            "{query}"
        );
    }
    analyst.run(&format!(
        "CREATE TABLE empty AS {query} WITH NO DATA; BEGIN; DECLARE c CURSOR FOR {query}; COMMIT;
         SELECT pricing.fetch_json('TABLE flight LIMIT 0', 5)"
    ));
    assert_eq!(purchases(&mut analyst), 0);
    // A total's other inputs still count.
    let query = "SELECT count(*), (SELECT max(delay) FROM flight) FROM flight WHERE false";
    assert_eq!((analyst.rows(query), purchases(&mut analyst)), (db.rows(query), 1));
}

#[test]
fn it_fails_closed() {
    let (mut db, mut analyst) = market("support");
    // A call loads the library, but does not turn plain SQL on.
    let mut without = db.buyer("d", 1000.0);
    without.run("SELECT pricing.quote('TABLE flight'); SET pricing.max_price = 1000");
    let stranger = db.role("stranger");
    db.run(&format!("ALTER ROLE {stranger} SET session_preload_libraries = pg_pricing"));
    for session in [&mut without, &mut db.connect(&stranger)] {
        for statement in [
            "TABLE flight",
            "TABLE flight LIMIT 0",
            "COPY flight TO STDOUT",
            "EXPLAIN TABLE flight",
        ] {
            session.fails("42501", statement);
        }
        assert!(
            !session.holds(
                "EXISTS (SELECT FROM information_schema.columns WHERE table_name = 'flight')"
            )
        );
    }
    analyst.run(
        "CREATE TABLE mine (id int); INSERT INTO mine VALUES (1);
         CREATE FUNCTION spy(numeric) RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RAISE ''%'', $1; END'",
    );
    for (state, statement) in [
        ("42501", "SELECT * FROM flight, private"),
        ("42501", "SELECT * FROM flight, pg_class"),
        ("42501", "SELECT * FROM flight FOR UPDATE"),
        ("42501", "UPDATE flight SET delay = 0 RETURNING *"),
        ("42501", "DELETE FROM flight USING (TABLE flight) f"),
        ("42501", "INSERT INTO private SELECT id FROM flight"),
        ("42501", "SELECT id FROM flight WHERE spy(delay)"),
        ("42501", "CREATE TABLE child (id int REFERENCES flight)"),
        ("0A000", "SELECT xmin FROM flight"),
        ("0A000", "UPDATE mine SET id = (SELECT max(id) FROM flight)"),
        ("0A000", "DELETE FROM mine USING flight WHERE flight.id = mine.id"),
        (
            "0A000",
            "WITH w AS (DELETE FROM mine RETURNING id) SELECT * FROM w JOIN flight USING (id)",
        ),
    ] {
        analyst.fails(state, statement);
    }
    let error = analyst.fails("42501", "SELECT (SELECT balance FROM pricing.accounts) FROM flight");
    assert!(error.message().ends_with("pricing.accounts is not in a dataset"), "{error}");
    let error = analyst.fails("22P02", "SELECT carrier::int FROM flight");
    assert_eq!(error.message(), "the query fails on the data");
    assert_eq!(purchases(&mut db), 0);
}

#[test]
fn tools_see_what_a_reader_sees_but_for_statistics() {
    let (mut db, mut analyst) = market("support");
    let reader = db.role("reader");
    db.run(&format!("GRANT SELECT ON flight TO {reader}"));
    let mut reader = db.connect(&reader);
    for (view, count) in [("tables", 1), ("columns", 5), ("key_column_usage", 1), ("triggers", 0)] {
        let schema = if view == "triggers" { "trigger_schema" } else { "table_schema" };
        let query = format!(
            "SELECT * FROM information_schema.{view} v WHERE {schema} = 'public' ORDER BY v::text"
        );
        assert_eq!(analyst.rows(&query), reader.rows(&query), "{view}");
        assert_eq!(analyst.rows(&query).len(), count, "{view}");
    }
    assert_eq!(analyst.value("SELECT col_description('flight'::regclass, 5)"), "minutes");
    let statistics = "EXISTS (SELECT FROM pg_stats WHERE tablename = 'flight')";
    assert!(reader.holds(statistics) && !analyst.holds(statistics));
    assert!(
        !analyst.holds("has_any_column_privilege('flight', 'SELECT, INSERT, UPDATE, REFERENCES')")
    );
}

#[test]
fn own_tables_count_as_constants_under_every_model() {
    for model in MODELS {
        let (mut db, mut analyst) = market(model);
        analyst.run(
            "BEGIN; CREATE TYPE secret AS ENUM ('a');
             CREATE TEMP TABLE mine (gone int, id int, note text, tags int[], unread secret); ALTER TABLE mine DROP gone;
             INSERT INTO mine VALUES (3, 'it''s', '{1}', 'a'), (9, NULL, '{{1},{2}}', NULL), (9, 'twice', NULL, NULL);
             CREATE TEMP TABLE nothing (id int);
             CREATE TEMP VIEW noted AS SELECT id FROM mine WHERE note IS NOT NULL AND random() < 2",
        );
        let joined = "SELECT note, tags, delay FROM mine JOIN flight USING (id) ORDER BY id, note";
        let written = "SELECT note, tags, delay FROM (VALUES (3, 'it''s', '{1}'::int[]), (9, NULL, '{{1},{2}}'), (9, 'twice', NULL))
                       AS mine (id, note, tags) JOIN flight USING (id) ORDER BY id, note";
        let quoted = quote(&mut analyst, written);
        assert_eq!(quote(&mut analyst, joined), quoted, "{model}");
        let paid = cost(&mut analyst, |analyst| assert_eq!(analyst.rows(joined), db.rows(written)));
        assert_eq!(paid, quoted, "{model}");
        assert_eq!(analyst.lines("SELECT id FROM flight WHERE id IN (TABLE noted)"), ["3", "9"]);
        assert_eq!(analyst.value("SELECT count(*) FROM flight JOIN nothing USING (id)"), "0");
        analyst.run("INSERT INTO nothing SELECT generate_series(1, 10001)");
        let error = analyst.fails("54000", "SELECT * FROM flight JOIN nothing USING (id)");
        assert!(error.hint().unwrap().contains("pricing.max_own_rows"), "{error}");
    }
}

#[test]
fn constants_are_read_with_the_buyers_rights_and_run_nobody_elses_code() {
    let (mut db, mut analyst) = market("support");
    let role = analyst.value("SELECT current_user");
    db.run(&format!(
        "CREATE TABLE shared AS SELECT 1 AS id, 'x' AS hidden; GRANT SELECT (id) ON shared TO {role};
         CREATE TABLE guarded AS TABLE private; ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
         CREATE VIEW window_on AS TABLE private; GRANT SELECT ON guarded, window_on TO {role}"
    ));
    assert_eq!(analyst.value("SELECT id FROM shared JOIN flight USING (id)"), "1");
    analyst.run(
        "CREATE TABLE mine AS SELECT 1 AS id;
         CREATE FUNCTION total() RETURNS numeric LANGUAGE sql AS 'SELECT sum(delay) FROM flight';
         CREATE VIEW buying AS SELECT id FROM mine WHERE total() > 0",
    );
    for (state, from) in [
        ("42501", "(SELECT id, hidden FROM shared) s"),
        ("42501", "guarded"),
        ("42501", "window_on"),
        ("0A000", "buying"),
    ] {
        let query = format!("SELECT * FROM flight JOIN {from} USING (id)");
        analyst.fails(state, &query);
        analyst.fails(state, &format!("SELECT pricing.quote('{query}')"));
    }
    assert_eq!(purchases(&mut db), 1);
    // A seller has forgotten a table, and gets no lower price for it.
    db.fails("42501", "SELECT pricing.price_query('SELECT * FROM flight, private')");
}

#[test]
fn a_sample_is_the_same_rows_wherever_they_are_stored_and_costs_its_share() {
    for model in MODELS {
        let mut db = Database::new(
            "CREATE TABLE t AS SELECT n AS id, n * 7 % 101 AS a FROM generate_series(1, 1000) n;
             ALTER TABLE t ADD PRIMARY KEY (id)",
        );
        db.sell_under(model, "d", "t");
        let mut analyst = db.analyst("d", 1e4);
        let sample = |clause: &str| format!("SELECT * FROM t TABLESAMPLE {clause}");
        let share = analyst.price(&sample("SYSTEM (10)")) / analyst.price("TABLE t");
        assert!((0.03..0.25).contains(&share), "{model}: {share}");
        let mut ids =
            |clause: &str| analyst.lines(&format!("SELECT id FROM ({}) s", sample(clause)));
        let (small, large) = (ids("SYSTEM (10)"), ids("BERNOULLI (30)"));
        assert!((70..130).contains(&small.len()) && (250..350).contains(&large.len()));
        assert!(small.iter().all(|id| large.contains(id)));
        assert_ne!(ids("SYSTEM (10) REPEATABLE (1)"), small);
        assert_eq!((ids("SYSTEM (0)").len(), ids("SYSTEM (100)").len()), (0, 1000));
        db.run("UPDATE t SET a = a + 1 WHERE id % 2 = 0");
        assert_eq!(ids("SYSTEM (2 * 5)"), small);
        analyst.fails("2202H", &sample("SYSTEM (101)"));
        analyst.fails("2202G", &sample("SYSTEM (1) REPEATABLE (NULL)"));
        analyst.run("CREATE FUNCTION own() RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT 1 / 0'");
        db.fails("0A000", &format!("SELECT pricing.price_query('{}')", sample("SYSTEM (own())")));
    }
}

#[test]
fn functions_take_parameters_and_fetch_json_needs_no_preload() {
    let (mut db, _) = market("tuple");
    let mut buyer = db.buyer("d", 100.0);
    let query = "'SELECT id, $3 AS note FROM flight WHERE id < $1 AND day > $2'";
    let params = "ARRAY['4', '2024-01-02', NULL]";
    assert_eq!(
        buyer.value(&format!(
            "SELECT pricing.price_query({query}, {params}), pricing.quote({query}, {params})"
        )),
        "2.000000|2.000000"
    );
    buyer.fails("53400", &format!("SELECT pricing.fetch_json({query}, 1, {params})"));
    buyer.run("BEGIN READ ONLY");
    let rows = buyer.lines(&format!("SELECT pricing.fetch_json({query}, 2, {params})"));
    buyer.run("ROLLBACK");
    assert_eq!(rows, [r#"{"id":2,"note":null}"#, r#"{"id":3,"note":null}"#]);
    let id = buyer.number(&format!("SELECT pricing.buy({query}, params => {params})"));
    assert_eq!((buyer.answer(id as i64), buyer.balance()), (rows, 98.0));
    for (state, params) in [
        ("42P02", "NULL"),
        ("22023", "'{4}'"),
        ("22023", "'{4,2024-01-02,x,y}'"),
        ("22P02", "'{4 OR true,2024-01-02,x}'"),
    ] {
        buyer.fails(state, &format!("SELECT pricing.quote({query}, {params})"));
    }
    buyer.fails("42501", "SELECT pricing.fetch_json('SELECT pg_sleep(9) LIMIT 0', 1)");
    buyer.run("BEGIN");
    let id = buyer.buy("TABLE flight");
    assert!(buyer.fails("55000", &format!("SELECT pricing.answer_json({id})")).hint().is_some());
}
