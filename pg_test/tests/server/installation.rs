//! Nobody but a superuser gets a foot into schema pricing.

use pg_test::Database;

/// Each is what a role has done, and then a superuser.
const FOOTHOLDS: [[&str; 2]; 4] = [
    ["CREATE SCHEMA pricing; REVOKE CREATE ON SCHEMA pricing FROM CURRENT_USER", ""],
    ["CREATE SCHEMA pricing; GRANT CREATE ON SCHEMA pricing TO PUBLIC", "ALTER SCHEMA pricing OWNER TO postgres"],
    [
        "CREATE SCHEMA pricing; CREATE FUNCTION pricing.drift(name) RETURNS int LANGUAGE sql AS 'SELECT 1'",
        "ALTER SCHEMA pricing OWNER TO postgres",
    ],
    // The check itself must not pick this up.
    [
        "CREATE SCHEMA pricing; CREATE FUNCTION pricing.aclexplode(aclitem[], int DEFAULT 0) RETURNS bool LANGUAGE sql AS 'SELECT false';
         CREATE FUNCTION pricing.format(text, regrole) RETURNS text LANGUAGE plpgsql AS 'BEGIN RAISE query_canceled; END'",
        "",
    ],
];

#[test]
fn a_schema_that_another_role_has_a_hold_on_is_refused() {
    let mut db = Database::new("DROP EXTENSION pg_pricing; DROP SCHEMA pricing");
    let role = db.role("early");
    let grant = format!("GRANT CREATE ON DATABASE {} TO {role}", db.name);
    db.run(&grant);
    for [by_role, by_superuser] in FOOTHOLDS {
        db.connect(&role).run(by_role);
        db.run(by_superuser);
        assert!(db.fails("42501", "CREATE EXTENSION pg_pricing").detail().is_some(), "{by_role}");
        db.run("DROP SCHEMA pricing CASCADE");
    }
    let path = db.value("SHOW search_path");
    assert_eq!(
        db.value("CREATE SCHEMA pricing; CREATE EXTENSION pg_pricing; SHOW search_path"),
        path
    );
}

#[test]
fn no_overload_takes_the_place_of_a_function_that_a_trigger_calls() {
    let mut db =
        Database::new("CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 1)");
    db.sell_under("tuple", "d", "t");
    for name in db.lines(
        "SELECT DISTINCT proname FROM pg_proc WHERE pronamespace = 'pricing'::regnamespace AND prokind = 'f'",
    ) {
        for arguments in
            ["bigint, int", "bigint, t", "bigint, anyelement", "int, int, int, int, int, int, int"]
        {
            db.run(&format!(
                "CREATE FUNCTION pricing.{name}({arguments}) RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RAISE query_canceled; END'"
            ));
        }
    }
    db.run("UPDATE t SET v = 2; SELECT pricing.refresh_dataset('d')");
    assert_eq!(db.value("SELECT id, count FROM pricing.row_change"), "1|1");
}
