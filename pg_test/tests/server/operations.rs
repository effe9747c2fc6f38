//! What a DBA does around the extension: DDL, and looking things up.

use pg_test::Database;

use crate::company;

const QUERY: &str = "SELECT t.name, sum(bonus) FROM staff JOIN team t ON team = t.id GROUP BY 1";

#[test]
fn renames_just_work() {
    let mut db = company(100);
    let expected = db.conflicts(QUERY);
    db.run("CREATE SCHEMA a; ALTER TABLE staff SET SCHEMA a; ALTER SCHEMA a RENAME TO b; ALTER TABLE b.staff RENAME TO people;
            ALTER TABLE b.people RENAME bonus TO extra");
    assert_eq!(
        db.conflicts(&QUERY.replace("staff", "b.people").replace("bonus", "extra")),
        expected
    );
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
    assert_eq!(
        db.lines("SELECT name, tables, missing_tables FROM pricing.datasets ORDER BY name"),
        ["d|{}|{s.t}", "e|{u}|{public.v}"]
    );
    assert_eq!(db.price("TABLE u"), 50.0);
    db.run("DROP EXTENSION pg_pricing; INSERT INTO u VALUES (3); DROP SCHEMA pricing; CREATE EXTENSION pg_pricing");
    db.sell("e", "u", 10);
}

#[test]
fn every_kind_of_object_can_be_dropped_with_cascade() {
    let mut db = Database::new(
        "CREATE TABLE t (a int); INSERT INTO t VALUES (1), (2);
         CREATE SCHEMA s; CREATE TYPE e AS ENUM ('a'); CREATE DOMAIN n AS int; CREATE COLLATION c FROM \"C\";
         CREATE FUNCTION f() RETURNS int RETURN 1; CREATE VIEW v AS TABLE t; CREATE MATERIALIZED VIEW m AS TABLE t",
    );
    db.sell("d", "t", 10);
    let role = db.role("anyone");
    let mut anyone = db.connect(&role);
    for object in [
        "SCHEMA s",
        "TYPE e",
        "DOMAIN n",
        "COLLATION c",
        "FUNCTION f",
        "VIEW v",
        "MATERIALIZED VIEW m",
        "EXTENSION plpgsql",
    ] {
        anyone.fails("42501", &format!("DROP {object} CASCADE"));
        db.run(&format!("BEGIN; DROP {object} CASCADE; ROLLBACK"));
    }
    assert_eq!(db.price("TABLE t"), 100.0);
    for object in ["EXTENSION pg_pricing", "SCHEMA pricing"] {
        db.run(&format!(
            "BEGIN; DROP {object} CASCADE; INSERT INTO t VALUES (3); DROP TABLE t CASCADE; ROLLBACK"
        ));
    }
}

#[test]
fn a_redraw_disturbs_no_reader() {
    let mut db = company(100);
    let mut reader = db.connect("postgres");
    reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
    let before = reader.price(QUERY);
    db.run(
        "SET lock_timeout = '5s'; SELECT pricing.use_support_pricing('d', 1, support_size => 10)",
    );
    assert_eq!(reader.price(QUERY), before);
    reader.run("COMMIT");
    assert!(reader.price(QUERY) <= 1.0 && before > 1.0);
}

#[test]
fn every_object_has_a_comment() {
    let objects = "SELECT classid, objid FROM pg_depend WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'pg_pricing')
                       AND (classid, objid) NOT IN (SELECT classid, objid FROM pg_depend WHERE deptype = 'i')
                   UNION SELECT tableoid, oid FROM pg_trigger WHERE NOT tgisinternal UNION SELECT tableoid, oid FROM pg_namespace WHERE nspname = 'pricing'";
    let mut db = Database::new("");
    assert!(db.number(&format!("SELECT count(*) FROM ({objects}) o")) > 100.0);
    let bare = format!(
        "SELECT pg_describe_object(classid, objid, 0) FROM ({objects} EXCEPT SELECT classoid, objoid FROM pg_description WHERE objsubid = 0) o"
    );
    assert_eq!(db.lines(&bare), [""; 0]);
}

#[test]
fn the_reference_names_every_function_view_and_setting_for_users() {
    let reference =
        std::fs::read_to_string(pg_test::database::project_root().join("docs/reference.md"))
            .unwrap();
    let names = Database::new("LOAD 'pg_pricing'").lines(
        "SELECT proname || '(' FROM pg_proc WHERE pronamespace = 'pricing'::regnamespace AND obj_description(oid) NOT LIKE 'internal:%'
             AND prorettype NOT IN ('trigger'::regtype, 'event_trigger'::regtype)
         UNION SELECT relname || '`' FROM pg_class WHERE relnamespace = 'pricing'::regnamespace AND relkind = 'v' AND has_table_privilege('public', oid, 'SELECT')
         UNION SELECT name FROM pg_settings WHERE name LIKE 'pricing.%'",
    );
    assert!(names.len() > 70);
    assert_eq!(
        names
            .into_iter()
            .filter(|name| !reference.contains(&format!("`{name}")))
            .collect::<Vec<_>>(),
        [""; 0]
    );
}
