//! Kinds of fault that other extensions have shipped, under each model.
//! Dumps are in releases.rs, and standbys in replicas.rs.

use pg_test::database::price_of;
use pg_test::{Database, MODELS};

const ROWS: &str = "SELECT n, n % 3, n * 10 FROM generate_series(1, 8) n";

/// Runs `check` on the same tables under each model.
fn under_each_model(setup: &str, tables: &str, check: impl Fn(&mut Database, &str)) {
    for model in MODELS {
        println!("{model}");
        let mut db = Database::new(setup);
        db.sell_under(model, "d", tables);
        db.run("SELECT pricing.deposit('postgres', 1000)");
        check(&mut db, model);
    }
}

fn plain() -> String {
    format!("CREATE TABLE t (id int PRIMARY KEY, a int, b int); INSERT INTO t {ROWS}")
}

/// Buys a query, and checks that it cost its quote, has PostgreSQL's answer, and is then free.
#[track_caller]
fn sells(db: &mut Database, query: &str) -> f64 {
    let (before, quote, id) = (db.balance(), db.quote(query), db.buy(query));
    let (mut answer, mut expected) =
        (db.answer(id), db.lines(&format!("SELECT to_json(q) FROM ({query}) q")));
    answer.sort();
    expected.sort();
    assert_eq!(answer, expected);
    assert!((before - db.balance() - quote).abs() < 1e-9 && db.quote(query) == 0.0, "{query}");
    quote
}

#[test]
fn names_that_need_quotes() {
    let setup = format!(
        r#"CREATE TABLE "order" (id int PRIMARY KEY, "A b" int, "it's ""$1""" int); INSERT INTO "order" {ROWS}"#
    );
    under_each_model(&setup, r#"\"order\""#, |db, _| {
        assert!(sells(db, r#"SELECT "A b", "it's ""$1""" FROM "order" WHERE id < 5"#) > 0.0);
        db.run(r#"UPDATE "order" SET "A b" = "A b" + 5"#);
        assert!(sells(db, r#"TABLE "order""#) > 0.0);
    });
}

#[test]
fn a_dropped_column_and_renames() {
    let setup = format!(
        "CREATE TABLE t (gone int, later int, id int PRIMARY KEY, a int, b int); ALTER TABLE t DROP gone; INSERT INTO t (id, a, b) {ROWS}"
    );
    under_each_model(&setup, "t", |db, model| {
        db.run("SELECT pricing.set_row_price('t', 'b')");
        let price = sells(db, "SELECT id, b FROM t WHERE id < 4");
        db.run("CREATE SCHEMA s; ALTER TABLE t SET SCHEMA s; ALTER SCHEMA s RENAME TO r; ALTER TABLE r.t RENAME TO u;
                ALTER TABLE r.u RENAME b TO c; ALTER TABLE r.u RENAME id TO b");
        let query = "SELECT b, c FROM r.u WHERE b < 4";
        assert_eq!([db.price(query), db.quote(query)], [price, 0.0]);
        db.run("ALTER TABLE r.u DROP later; SELECT pricing.refresh_dataset('d')");
        assert!(if model == "support" { db.price(query) > 0.0 } else { db.price(query) == price });
        sells(db, query);
    });
}

#[test]
fn json_and_a_type_whose_equality_is_elsewhere() {
    let operator = |(number, (name, function)): (usize, (&str, &str))| {
        (
            format!("CREATE FUNCTION o.{function}(o.mod, o.mod) RETURNS bool IMMUTABLE STRICT LANGUAGE internal AS 'int4{function}';
                     CREATE OPERATOR o.{name} (LEFTARG = o.mod, RIGHTARG = o.mod, FUNCTION = o.{function});"),
            format!("OPERATOR {} o.{name}, ", number + 1),
        )
    };
    let (operators, members): (String, String) =
        [("<", "lt"), ("<=", "le"), ("=", "eq"), (">=", "ge"), (">", "gt")]
            .into_iter()
            .enumerate()
            .map(operator)
            .unzip();
    let setup = format!(
        "CREATE SCHEMA o; CREATE TYPE o.mod;
         CREATE FUNCTION o.i(cstring) RETURNS o.mod IMMUTABLE STRICT LANGUAGE internal AS 'int4in';
         CREATE FUNCTION o.o(o.mod) RETURNS cstring IMMUTABLE STRICT LANGUAGE internal AS 'int4out';
         CREATE TYPE o.mod (INPUT = o.i, OUTPUT = o.o, LIKE = int); {operators}
         CREATE FUNCTION o.cmp(o.mod, o.mod) RETURNS int IMMUTABLE STRICT LANGUAGE internal AS 'btint4cmp';
         CREATE OPERATOR CLASS o.ops DEFAULT FOR TYPE o.mod USING btree AS {members} FUNCTION 1 o.cmp;
         CREATE TABLE t (id o.mod PRIMARY KEY, a o.mod, doc json);
         INSERT INTO t SELECT n::text::o.mod, (n % 3)::text::o.mod, json_build_array(n) FROM generate_series(1, 8) n"
    );
    under_each_model(&setup, "t", |db, _| {
        assert!(
            sells(
                db,
                "SELECT x.doc, y.a FROM t x JOIN t y ON x.a OPERATOR(o.=) y.id WHERE x.id OPERATOR(o.<) '5'"
            ) > 0.0
        );
        sells(db, "SELECT DISTINCT a FROM t");
        db.run("UPDATE t SET doc = '[]'");
        assert!(sells(db, "TABLE t") > 0.0);
    });
}

#[test]
fn partitions_come_and_go() {
    let setup = format!(
        "CREATE TABLE t (id int PRIMARY KEY, a int, b int) PARTITION BY RANGE (id); CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (5);
         CREATE TABLE mid PARTITION OF t FOR VALUES FROM (5) TO (9); INSERT INTO t {ROWS};
         CREATE TABLE high (b int, a int, id int NOT NULL); INSERT INTO high SELECT n, n, n FROM generate_series(9, 14) n"
    );
    under_each_model(&setup, "t", |db, _| {
        sells(db, "TABLE t");
        db.run("ALTER TABLE t ATTACH PARTITION high DEFAULT; ALTER TABLE t DETACH PARTITION low; UPDATE low SET a = 0");
        assert_eq!(sells(db, "SELECT * FROM t WHERE id < 9"), 0.0);
        db.fails("42501", &price_of("TABLE low"));
        db.run("SELECT pricing.refresh_dataset('d')");
        assert!(sells(db, "TABLE high") > 0.0);
    });
}

#[test]
fn a_row_written_while_the_model_is_set_up_is_not_missed() {
    for model in MODELS {
        let mut db = Database::new(&plain());
        db.sell_under(model, "d", "t");
        let mut writer = db.connect("postgres");
        writer.run("BEGIN; INSERT INTO t VALUES (9, 0, 0); UPDATE t SET b = -b WHERE id < 9");
        db.run("SELECT pricing.alter_dataset('d', quotes => 'ceiling'); SELECT pricing.refresh_dataset('d')");
        writer.run("COMMIT");
        let mut buyer = db.buyer("d", 1000.0);
        assert_eq!(buyer.price("TABLE t"), if model == "support" { 100.0 } else { 9.0 }, "{model}");
        assert_eq!(
            db.price("SELECT * FROM t WHERE id < 9"),
            db.price("SELECT * FROM t WHERE id < 9 AND b <= 0")
        );
    }
}

#[test]
fn a_write_and_a_dropped_schema_in_one_transaction() {
    under_each_model(
        &format!("CREATE SCHEMA s; SET search_path = s; {}", plain()),
        "t",
        |db, _| {
            db.run("SELECT pricing.build_join_graph('d')");
            let id = db.buy("TABLE t");
            db.run("BEGIN; UPDATE t SET a = 0; DELETE FROM t WHERE id = 1; DROP SCHEMA s CASCADE; COMMIT");
            assert!(db.holds("NOT EXISTS (SELECT FROM pricing.sample_column)"));
            db.run("SELECT pricing.drop_dataset('d')");
            assert!(db.holds("NOT EXISTS (SELECT FROM pricing.member UNION SELECT FROM pricing.row_change UNION SELECT FROM pricing.imprint)"));
            assert_eq!(db.answer(id).len(), 8);
        },
    );
}

#[test]
fn no_stored_text_is_resolved_under_another_search_path() {
    under_each_model(&plain(), "t", |db, model| {
        db.run("SELECT pricing.set_row_price('t', 'abs(a) + 1')");
        if model == "support" {
            db.run("SELECT pricing.set_price_point('d', 'SELECT id, abs(a) FROM t', 80)");
        }
        let query = "SELECT id, a FROM public.t";
        let price = db.price(query);
        db.run("CREATE SCHEMA trap; CREATE TABLE trap.t (LIKE t); CREATE FUNCTION trap.abs(int) RETURNS int LANGUAGE sql IMMUTABLE RETURN 1 / ($1 - $1);
                CREATE OPERATOR trap.+ (LEFTARG = int, RIGHTARG = int, FUNCTION = int4mul); SET search_path = trap, pg_catalog;
                UPDATE public.t SET a = a; SELECT pricing.refresh_dataset('d')");
        assert_eq!(sells(db, query), price);
    });
}

#[test]
fn an_expression_over_an_aggregate() {
    under_each_model(&plain(), "t", |db, _| {
        let plain = db.price("SELECT a, avg(b) FROM t WHERE id < 7 GROUP BY a");
        assert_eq!(
            sells(db, "SELECT a + 1 AS a, avg(b) * 10 AS b FROM t WHERE id < 7 GROUP BY a"),
            plain
        );
        assert!(plain > 0.0);
    });
}

#[test]
fn a_price_takes_no_transaction_id() {
    under_each_model(&plain(), "t", |db, _| {
        db.buy("SELECT * FROM t WHERE id < 3");
        db.run("UPDATE t SET a = 7 WHERE id = 1");
        db.run("BEGIN READ ONLY; SELECT pricing.quote(q), pricing.explain_price(q) FROM (VALUES ('SELECT DISTINCT a FROM t')) v (q)");
        assert!(db.holds("pg_current_xact_id_if_assigned() IS NULL"));
    });
}
