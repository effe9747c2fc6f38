//! What a DBA does around the extension: DDL, dumps and standbys.

use pg_test::database::{output_of, price_of};
use pg_test::{Database, Server, oracle};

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
fn a_price_is_right_or_refused_after_a_change() {
    for change in [
        "UPDATE staff SET bonus = 9 WHERE id = 1",
        "DELETE FROM staff WHERE id = 8",
        "TRUNCATE staff",
        "INSERT INTO staff VALUES (9, 'hal', 4, NULL, 1, 1, '2025-01-01')",
        "ALTER TABLE staff DISABLE TRIGGER USER; UPDATE staff SET bonus = 9; ALTER TABLE staff ENABLE TRIGGER USER",
        "ALTER TABLE staff ALTER bonus TYPE numeric(6,2) USING bonus + 1",
        "ALTER TABLE staff ALTER salary TYPE bigint",
        "ALTER TABLE staff ADD extra int DEFAULT 1",
        "ALTER TABLE staff DROP hired, ADD hired date",
        "VACUUM FULL staff",
    ] {
        let mut db = company(60);
        db.run(change);
        match db.try_rows(&price_of(QUERY)) {
            Ok(_) => drop(oracle::check_batched(&mut db, "d", &oracle::cases(&[QUERY, "TABLE staff"]))),
            Err(error) => {
                assert!(error.code().code() == "55000" && error.hint().is_some(), "{change}: {error}")
            }
        }
        db.run("SELECT pricing.use_support_pricing('d', 100, support_size => 60)");
        assert_eq!(db.bundle_price(&["TABLE staff", "TABLE team"]), 100.0, "{change}");
    }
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
    db.run("DROP EXTENSION pg_pricing CASCADE; INSERT INTO u VALUES (3); DROP SCHEMA pricing; CREATE EXTENSION pg_pricing");
    db.sell("e", "u", 10);
}

#[test]
fn a_dump_carries_the_support_set() {
    let mut db = company(100);
    db.run(
        "ALTER TABLE team ADD gone int; ALTER TABLE team DROP gone; ALTER TABLE team ADD kept int DEFAULT 1;
            SELECT pricing.use_support_pricing('d', 100, support_size => 100)",
    );
    let target = Server::create();
    let dump = format!("{}/dump.sql", target.directory);
    output_of(Server::shared().program("pg_dump").args(["-f", &dump, &db.name]));
    target.load("postgres", dump.as_ref());
    let mut restored = target.connect("postgres", "postgres");
    for query in
        ["SELECT * FROM pricing.neighbors('d') ORDER BY id", "TABLE pricing.datasets", &price_of(QUERY)]
    {
        assert_eq!(restored.lines(query), db.lines(query));
    }
    restored.run("CREATE TABLE t (a int); INSERT INTO t VALUES (1), (2); SELECT pricing.create_dataset('new', '{t}', 1)");
}

#[test]
fn a_standby_gives_the_same_prices() {
    let primary = Server::create();
    let mut writer = primary.connect("postgres", "postgres");
    writer.run(
        "CREATE EXTENSION pg_pricing; CREATE TABLE t AS SELECT n, n % 5 AS a FROM generate_series(1, 50) n",
    );
    writer.sell("d", "t", 100);
    let standby = primary.standby();
    let mut reader = standby.connect("postgres", "postgres");
    assert!(reader.holds("pg_is_in_recovery()"));
    for query in ["SELECT a, max(n) FROM t GROUP BY a", "SELECT 1 / a FROM t WHERE n % 5 > 0"] {
        assert!(writer.price(query) > 0.0);
        assert_eq!(reader.price(query), writer.price(query));
    }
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
