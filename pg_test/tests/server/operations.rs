//! What a DBA does around the extension: DDL, encodings and standbys.

use pg_test::{Database, Server};

use crate::company;

const QUERY: &str = "SELECT t.name, sum(bonus) FROM staff JOIN team t ON team = t.id GROUP BY 1";

#[test]
fn renames_just_work() {
    let mut db = company(100);
    let expected = db.conflicts(QUERY);
    db.run("CREATE SCHEMA a; ALTER TABLE staff SET SCHEMA a; ALTER SCHEMA a RENAME TO b; ALTER TABLE b.staff RENAME TO people;
            ALTER TABLE b.people RENAME bonus TO extra");
    assert_eq!(db.conflicts(&QUERY.replace("staff", "b.people").replace("bonus", "extra")), expected);
}

#[test]
fn dropping_things_leaves_nothing_behind() {
    let mut db = Database::new(
        "CREATE SCHEMA s; CREATE TYPE s.mood AS ENUM ('a', 'b'); CREATE TABLE s.t (m s.mood); INSERT INTO s.t VALUES ('a'), ('b');
         CREATE TABLE u (a int); CREATE TABLE v (a int); INSERT INTO u VALUES (1), (2); INSERT INTO v TABLE u",
    );
    db.sell("d", "s.t", 10);
    db.sell("e", "u,v", 10);
    db.run("BEGIN; INSERT INTO s.t VALUES ('a'); DROP SCHEMA s CASCADE; COMMIT; DROP TABLE v");
    assert_eq!(db.lines("SELECT name, tables FROM pricing.datasets"), ["e|{u}"]);
    assert_eq!(db.price("TABLE u"), 50.0);
    db.run("DROP EXTENSION pg_pricing; INSERT INTO u VALUES (3); DROP SCHEMA pricing; CREATE EXTENSION pg_pricing");
    db.sell("e", "u", 10);
}

#[test]
fn a_standby_gives_the_same_prices() {
    let primary = Server::create();
    let mut writer = primary.connect("postgres", "postgres");
    writer.run(
        "CREATE EXTENSION pg_pricing; CREATE TABLE t AS SELECT n, n % 5 AS a FROM generate_series(1, 50) n",
    );
    writer.sell("d", "t", 100);
    writer.run("SELECT pricing.deposit('postgres', 100); UPDATE t SET a = 9 WHERE n = 1");
    let purchase = writer.buy("SELECT * FROM t WHERE n < 9");
    let standby = primary.standby();
    let mut reader = standby.connect("postgres", "postgres");
    assert!(reader.holds("pg_is_in_recovery()"));
    for query in ["SELECT a, max(n) FROM t GROUP BY a", "SELECT 1 / a FROM t WHERE n % 5 > 0"] {
        assert!(writer.price(query) > 0.0);
        assert_eq!([reader.price(query), reader.quote(query)], [writer.price(query), writer.quote(query)]);
    }
    assert_eq!(reader.answer(purchase).len(), 8);
    reader.fails("25006", "SELECT pricing.buy('TABLE t')");
}

#[test]
fn a_redraw_disturbs_no_reader() {
    let mut db = company(100);
    let mut reader = db.connect("postgres");
    reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
    let before = reader.price(QUERY);
    db.run("SET lock_timeout = '5s'; SELECT pricing.use_support_pricing('d', 1, support_size => 10)");
    assert_eq!(reader.price(QUERY), before);
    reader.run("COMMIT");
    assert!(reader.price(QUERY) <= 1.0 && before > 1.0);
}

#[test]
fn a_database_in_another_encoding_works_alike() {
    let name = pg_test::database::unique_name("latin");
    Server::shared()
        .connect("postgres", "postgres")
        .run(&format!("CREATE DATABASE {name} ENCODING LATIN1 LOCALE 'C' TEMPLATE template0"));
    let mut db = Server::shared().connect(&name, "postgres");
    db.run(
        "CREATE EXTENSION pg_pricing; CREATE TABLE größe (id int PRIMARY KEY, café text); INSERT INTO größe VALUES (1, 'é'), (2, 'ü');
         SELECT pricing.create_dataset('dé', '{größe}', 10); SELECT pricing.set_domain('größe', 'café', '{é,ü,ß}');
         SELECT pricing.set_price_points('dé', ARRAY[$$SELECT * FROM größe WHERE café = 'é'$$], '{9}'); SELECT pricing.deposit('postgres', 9)",
    );
    let id = db.buy("SELECT * FROM größe WHERE café = 'é'");
    assert_eq!((db.balance(), db.answer(id)), (0.0, vec![r#"{"id":1,"café":"é"}"#.to_owned()]));
    assert!(db.fails("22023", "SELECT pricing.drop_dataset('dü')").message().contains("dü"));
    assert!(db.fails("42703", "SELECT pricing.quote('SELECT thé FROM größe')").message().contains("th"));
}
