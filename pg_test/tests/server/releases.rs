//! What users have stored opens whole: after a dump, on a later PostgreSQL, and after an upgrade.

use std::path::PathBuf;

use pg_test::database::{output_of, project_root, unique_name};
use pg_test::{Server, Session};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// All that an install script decides.
const CATALOG: &str = "
    WITH own AS (SELECT * FROM pg_class WHERE relnamespace = 'pricing'::regnamespace AND relname !~ '^support_row_[0-9]')
    SELECT concat_ws(' ', pg_describe_object(classid, objid, 0), (SELECT description FROM pg_description WHERE (classoid, objoid, objsubid) = (classid, objid, 0)))
    FROM pg_depend JOIN pg_extension e ON e.oid = refobjid WHERE deptype = 'e' AND extname = 'pg_pricing'
    UNION ALL SELECT concat_ws(' ', relname, nullif(relacl, acldefault('r', relowner)), reloptions, pg_get_viewdef(oid), pg_get_indexdef(oid)) FROM own
    UNION ALL SELECT concat_ws(' ', relname, rank() OVER (PARTITION BY relname ORDER BY attnum), attname, format_type(atttypid, atttypmod),
                               attnotnull, attstorage, pg_get_expr(adbin, adrelid))
              FROM own JOIN pg_attribute ON attrelid = own.oid AND attnum > 0 AND NOT attisdropped LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    UNION ALL SELECT concat_ws(' ', relname, pg_get_constraintdef(c.oid)) FROM own JOIN pg_constraint c ON conrelid = own.oid
    UNION ALL SELECT concat_ws(' ', pg_get_triggerdef(t.oid), tgenabled) FROM own JOIN pg_trigger t ON tgrelid = own.oid AND NOT tgisinternal
    UNION ALL SELECT concat_ws(' ', evtname, evtevent, evtfoid::regproc, evtenabled) FROM pg_event_trigger
    UNION ALL SELECT concat_ws(' ', oid::regprocedure, ARRAY(SELECT unnest(coalesce(proacl, acldefault('f', proowner)))::text ORDER BY 1), CASE WHEN prokind = 'f' THEN pg_get_functiondef(oid) END, aggtransfn, aggfinalfn)
              FROM pg_proc LEFT JOIN pg_aggregate ON aggfnoid = oid WHERE pronamespace = 'pricing'::regnamespace
    UNION ALL SELECT concat_ws(' ', 'dumps', dumped::regclass, condition) FROM pg_extension, unnest(extconfig, extcondition) AS c (dumped, condition)";

fn server() -> Server {
    let server = Server::create();
    server.connect("postgres", "postgres").run("CREATE ROLE buyer; CREATE ROLE seller");
    server
}

fn new_database(server: &Server, name: &str) -> Session {
    server.connect("postgres", "postgres").run(&format!("CREATE DATABASE {name}"));
    server.connect(name, "postgres")
}

/// The market of market.sql shows what it did when it was made.
#[track_caller]
pub fn assert_whole(db: &mut Session) {
    assert!(db.number("SELECT count(result) FROM expected") > 40.0);
    assert_eq!(db.lines("SELECT query, result, observed(role, query) FROM expected WHERE observed(role, query) IS DISTINCT FROM result"), [""; 0]);
}

/// Datasets of 0.1.0 have no floor and no limit on quotes until they are set. A new one has both.
#[track_caller]
fn assert_unprotected(db: &mut Session) {
    let settings = "SELECT DISTINCT floor, quotes_per_day FROM pricing.datasets ORDER BY 1";
    db.run("SELECT pricing.alter_dataset(name, 1, 'exact', NULL) FROM pricing.datasets");
    assert_eq!(db.lines(settings), ["0|"]);
    db.run(
        "CREATE TABLE later (a int); SELECT pricing.create_dataset('later', '{later}');
         SELECT pricing.alter_dataset('views', floor => 0.25, quotes_per_day => 7)",
    );
    assert_eq!(db.lines(settings), ["0|", "0.25|7", "0.5|10000"]);
    // A history of that release goes on under a floor.
    db.run("SELECT pricing.alter_dataset('support', floor => 0.5)");
    let owned = "$$SELECT pricing.quote('SELECT * FROM support WHERE id BETWEEN 2 AND 5')$$";
    assert_eq!(db.value(&format!("SELECT observed('buyer', {owned})")), "(0.000000)");
}

/// The lines of the catalog that only one of two databases has.
fn differences(a: &mut Session, b: &mut Session) -> Vec<String> {
    let (a, b) = (a.lines(CATALOG), b.lines(CATALOG));
    a.iter().chain(&b).filter(|line| !a.contains(line) || !b.contains(line)).cloned().collect()
}

#[test]
fn a_dump_carries_everything_under_every_model() {
    let server = server();
    server.load("postgres", &project_root().join("pg_test/market.sql"));
    let (dump, mut restored) =
        (format!("{}/dump", server.directory), new_database(&server, "restored"));
    output_of(server.program("pg_dump").args(["-Fc", "-f", &dump, "postgres"]));
    output_of(server.program("pg_restore").args([
        "-j2",
        "--exit-on-error",
        "-d",
        "restored",
        &dump,
    ]));
    assert_whole(&mut restored);
    // The triggers came along, and a refresh finds nothing amiss with them.
    let quote = "SELECT observed('buyer', $$SELECT pricing.quote('SELECT * FROM bitmap WHERE id IN (2, 3)')$$)";
    restored.run("SELECT pricing.refresh_dataset(name) FROM pricing.datasets");
    assert_eq!(restored.value(quote), "(0.000000)");
    restored.run("UPDATE bitmap SET day = day WHERE id = 2");
    assert_eq!(restored.value(quote), "(3.000000)");
}

/// The dumps in releases/, which were taken on PostgreSQL 15.
/// Each creates the extension at its own version.
fn released_dumps(server: &Server) -> Vec<PathBuf> {
    let files = std::fs::read_dir(project_root().join("pg_test/releases")).unwrap();
    let dumps: Vec<PathBuf> = files
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|extension| extension == "sql"))
        .collect();
    assert!(!dumps.is_empty());
    for dump in &dumps {
        let script = format!("pg_pricing--{}", dump.file_name().unwrap().display());
        // In one step, since servers may share the folder.
        let copy = server.extensions().join(unique_name("copy"));
        std::fs::copy(project_root().join("sql/releases").join(&script), &copy).unwrap();
        std::fs::rename(copy, server.extensions().join(&script)).unwrap();
    }
    dumps
}

#[test]
fn each_release_upgrades_to_what_a_fresh_install_is_and_keeps_its_data() {
    let server = server();
    let mut fresh = new_database(&server, "fresh");
    fresh.run("CREATE EXTENSION pg_pricing");
    for (number, dump) in released_dumps(&server).iter().enumerate() {
        let mut old = new_database(&server, &format!("old{number}"));
        server.load(&format!("old{number}"), dump);
        old.run(
            "ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO buyer, PUBLIC;
             ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO buyer; ALTER EXTENSION pg_pricing UPDATE",
        );
        assert!(old.notices().concat().contains("no floor and no limit on quotes"));
        assert_eq!(
            differences(&mut old, &mut fresh),
            [""; 0],
            "CONTRIBUTING.md says how to change the catalog"
        );
        assert_whole(&mut old);
        assert_unprotected(&mut old);
    }
    let mut empty = new_database(&server, "empty");
    empty.run("CREATE EXTENSION pg_pricing VERSION '0.1.0'; ALTER EXTENSION pg_pricing UPDATE");
    assert_eq!(empty.notices(), [""; 0]);
}

/// pg_dump itself names no version, so its old rows go into the newest catalog.
#[test]
fn a_plain_dump_of_each_release_restores_into_this_one() {
    let server = server();
    for (number, dump) in released_dumps(&server).iter().enumerate() {
        let (text, release) =
            (std::fs::read_to_string(dump).unwrap(), dump.file_stem().unwrap().display());
        let plain = PathBuf::from(format!("{}/plain.sql", server.directory));
        std::fs::write(&plain, text.replacen(&format!(" VERSION '{release}'"), "", 1)).unwrap();
        let mut restored = new_database(&server, &format!("restored{number}"));
        server.load(&format!("restored{number}"), &plain);
        assert_eq!(
            restored.value("SELECT extversion FROM pg_extension WHERE extname = 'pg_pricing'"),
            VERSION
        );
        assert_whole(&mut restored);
        assert_unprotected(&mut restored);
    }
}

#[test]
fn until_the_update_writes_go_on_and_calls_ask_for_it() {
    let server = server();
    released_dumps(&server);
    server.load("postgres", &project_root().join("pg_test/releases/0.1.0.sql"));
    let mut db = server.connect("postgres", "postgres");
    let tables = db.lines("SELECT relation FROM pricing.member");
    for table in &tables {
        db.run(&format!(
            "SET ROLE seller; UPDATE {table} SET amount = 4 WHERE id = 2; DELETE FROM {table} WHERE id = 8;
             INSERT INTO {table} VALUES (9, 'x', '2025-01-09', 1); RESET ROLE"
        ));
    }
    for view in db.lines(
        "SELECT oid::regclass FROM pg_class WHERE relkind = 'v' AND relnamespace = 'pricing'::regnamespace",
    ) {
        let outcome = db.try_rows(&format!("TABLE {view}"));
        assert!(
            outcome.as_ref().err().is_none_or(|error| error.message().contains("needs an update")),
            "{outcome:?}"
        );
    }
    for call in [
        "price_query('TABLE bitmap')",
        "quote('TABLE views')",
        "buy('TABLE views')",
        "recommend('{views.name,bitmap.day}', 99)",
        "buy_recommendation('{views.name,bitmap.day}', 99)",
        "answer_json(1)",
        "deposit('buyer', 1)",
        "drop_dataset('views')",
        "alter_dataset('views', 1, 'exact')",
        "create_dataset('other', '{views}', 1)",
        "use_support_pricing('support', 1)",
    ] {
        let error = db.fails("55000", &format!("SELECT pricing.{call}"));
        assert!(error.hint().unwrap().contains("ALTER EXTENSION pg_pricing UPDATE"), "{error}");
    }

    db.run(
        "CREATE VIEW listed AS SELECT pricing.price_query('TABLE bitmap'), pricing.quote('TABLE bitmap');
         REVOKE ALL ON FUNCTION pricing.buy FROM PUBLIC; ALTER SCHEMA pricing OWNER TO seller",
    );
    db.fails("42501", "ALTER EXTENSION pg_pricing UPDATE");
    db.run("ALTER SCHEMA pricing OWNER TO postgres; ALTER EXTENSION pg_pricing UPDATE");
    // Functions that have gained arguments keep their views and their grants.
    assert!(db.holds("price_query > 0 AND quote > 0 FROM listed"));
    assert!(
        !db.holds(
            "has_function_privilege('buyer', 'pricing.buy(text, numeric, text[])', 'EXECUTE')"
        )
    );
    // The writes in between have counted, as do those from now on.
    db.run("UPDATE bitmap SET amount = 5 WHERE id = 3; SET ROLE buyer");
    assert_eq!(db.quote("SELECT * FROM bitmap WHERE id IN (2, 3, 4)"), 9.0);
}

#[test]
fn a_releases_grants_still_find_their_functions() {
    let server = server();
    let mut db = new_database(&server, "granted");
    db.run(
        "CREATE EXTENSION pg_pricing;
         GRANT ALL ON FUNCTION pricing.deposit(buyer regrole, amount numeric), pricing.withdraw TO seller;
         REVOKE ALL ON FUNCTION pricing.buy(text, numeric), pricing.allow FROM PUBLIC",
    );
    db.fails("42883", "GRANT ALL ON FUNCTION pricing.deposit(regrole, int) TO buyer");
    db.fails("42883", "GRANT ALL ON FUNCTION pricing.deposit(regrole) TO buyer");
    db.run(
        "SET ROLE seller; SELECT pricing.deposit('buyer', 2, 'a'), pricing.withdraw('buyer', 1)",
    );
    for call in ["buy('SELECT 1')", "allow('d', 'buyer')"] {
        assert!(
            db.fails("42501", &format!("SELECT pricing.{call}")).message().contains("function")
        );
    }
}

#[test]
fn a_migration_is_told_from_one_that_forgets_something() {
    let server = server();
    let script = |name: &str| server.extensions().join(format!("pg_pricing--{name}.sql"));
    let (column, grant) = (
        "ALTER TABLE pricing.dataset ADD note text DEFAULT '';",
        "REVOKE ALL ON FUNCTION pricing.drift FROM PUBLIC;",
    );
    std::fs::write(
        script("next"),
        std::fs::read_to_string(script(VERSION)).unwrap() + column + grant,
    )
    .unwrap();
    std::fs::write(script(&format!("{VERSION}--next")), column).unwrap();
    let (mut fresh, mut old) =
        (new_database(&server, "fresh"), server.connect("postgres", "postgres"));
    fresh.run("CREATE EXTENSION pg_pricing VERSION 'next'");
    server.load("postgres", &project_root().join("pg_test/market.sql"));
    assert_eq!(differences(&mut old, &mut fresh).len(), 3);
    old.run("ALTER EXTENSION pg_pricing UPDATE TO 'next'");
    assert!(
        differences(&mut old, &mut fresh)
            .iter()
            .map(|line| line.starts_with("pricing.drift"))
            .eq([true; 2])
    );
    assert_whole(&mut old);
}

#[test]
fn the_metadata_has_the_version() {
    let metadata = std::fs::read_to_string(project_root().join("META.json")).unwrap();
    let versions = format!(
        "SELECT m ->> 'version', m #>> '{{provides,pg_pricing,version}}' FROM (SELECT $${metadata}$$::json) j (m)"
    );
    assert_eq!(
        Server::shared().connect("postgres", "postgres").value(&versions),
        format!("{VERSION}|{VERSION}")
    );
}
