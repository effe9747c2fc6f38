//! Work that is too long or too large ends in an error, and the session lives on.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;

use pg_test::database::{output_of, price_of};
use pg_test::{Database, MODELS, Server};

use crate::company;

const ENDLESS: &str = "WITH RECURSIVE r (n) AS (SELECT max(salary)::bigint FROM staff UNION ALL SELECT n + 1 FROM r) SELECT max(n) FROM r";

#[test]
fn a_timeout_ends_every_kind_of_long_work() {
    let mut db = company(2000);
    // A timeout mistaken for a failing neighbor would let these run for hours.
    let slow = "(SELECT count(*) FROM generate_series(1, 3000) a, generate_series(1, 3000 * CASE WHEN id = 6 THEN salary ELSE 0 END) b)";
    db.run("SET statement_timeout = 300");
    for statement in [
        price_of(ENDLESS),
        price_of(&format!("SELECT {slow} FROM staff")),
        price_of(&format!("WITH RECURSIVE r AS (SELECT {slow} FROM staff UNION TABLE r) TABLE r")),
        "SELECT pricing.use_support_pricing('d', 1, support_size => 1000000)".into(),
    ] {
        db.fails("57014", &statement);
    }
    db.run("RESET statement_timeout");
    assert_eq!(db.price("TABLE staff"), 50.0);
}

#[test]
fn the_general_path_has_a_work_limit_that_is_checked_first() {
    let mut db = company(100);
    db.run("SET pricing.max_rerun_rows = 10");
    let error = db.fails("54000", &price_of(ENDLESS));
    assert!(error.message().contains("WITH RECURSIVE"), "{error}");
    let error = db.fails("54000", &price_of("SELECT rank() OVER (ORDER BY salary) FROM staff"));
    assert!(error.message().contains("window"), "{error}");
    assert!(db.price("SELECT team, max(salary) FROM staff GROUP BY 1") > 0.0);
    let role = db.role("anyone");
    db.connect(&role).fails(
        "42501",
        "SELECT pricing.price_query('SELECT 1'); SET pricing.max_rerun_rows = 1e12",
    );
}

#[test]
fn huge_queries_are_refused_and_large_ones_are_priced() {
    let mut db = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, a int); INSERT INTO t VALUES (1, 1), (2, 2)",
    );
    db.sell("d", "t", 10);
    let doubling: Vec<String> =
        (1..40).map(|i| format!("c{i} AS (TABLE c{0} UNION ALL TABLE c{0})", i - 1)).collect();
    db.fails(
        "54000",
        &price_of(&format!("WITH c0 AS (TABLE t), {} TABLE c39", doubling.join(", "))),
    );
    db.fails("54000", &price_of(&format!("SELECT a{} FROM t", " + 1".repeat(100_000))));
    let means: Vec<String> = (0..900).map(|i| format!("avg(a + {i})")).collect();
    db.fails("54000", &price_of(&format!("SELECT {} FROM t", means.join(", "))));
    let columns: Vec<String> = (0..1600).map(|i| format!("true AS c{i}")).collect();
    let wide = format!(
        "CREATE TABLE wide AS SELECT {}; SELECT pricing.create_dataset('e', '{{wide}}', 1)",
        columns.join(", ")
    );
    assert!(db.fails("54000", &wide).message().starts_with("public.wide has more than"));

    let values: Vec<String> = (0..5000).map(|i| i.to_string()).collect();
    let nested = (0..40).fold("TABLE t".to_owned(), |inner, _| {
        format!("SELECT id, a FROM ({inner}) s WHERE a > 0")
    });
    for query in [
        format!("SELECT * FROM t WHERE a IN ({})", values.join(", ")),
        nested,
        ["TABLE t"; 200].join(" UNION ALL "),
    ] {
        assert_eq!(db.price(&query), 100.0);
    }
}

#[test]
fn a_support_set_of_huge_rows_is_refused() {
    let mut db = Database::new(
        "CREATE TABLE t AS SELECT n, repeat(n::text, 500000) AS body FROM generate_series(1, 9) n",
    );
    db.fails("54000", "SELECT pricing.create_dataset('d', '{t}', 10)");
    db.sell("d", "t", 20);
}

#[test]
fn calls_leave_no_memory_behind() {
    let mut db = company(100);
    db.run("BEGIN");
    let mut used_after = |calls: usize| {
        db.run(&format!(
            "DO $$ BEGIN FOR i IN 1..{calls} LOOP PERFORM pricing.price_query('SELECT team, max(1 / salary) FROM staff WHERE id < 3 GROUP BY 1'); END LOOP; END $$"
        ));
        db.number("SELECT sum(total_bytes) FROM pg_backend_memory_contexts")
    };
    let (before, after) = (used_after(20), used_after(200));
    assert!(after - before < 50_000.0, "from {before} to {after} bytes");
}

fn joined(tables: usize) -> String {
    format!(
        "SELECT t0.a FROM t t0{}",
        (1..tables).map(|i| format!(" JOIN t t{i} USING (id)")).collect::<String>()
    )
}

fn nested(levels: usize) -> String {
    (0..levels).fold("TABLE t".into(), |inner, _| format!("SELECT * FROM ({inner}) s"))
}

const TABLE: &str = "CREATE TABLE t AS SELECT n AS id, n % 7 AS a FROM generate_series(1, 300) n; ALTER TABLE t ADD PRIMARY KEY (id); ANALYZE";

#[test]
fn each_limit_is_a_setting_that_only_a_superuser_can_raise() {
    let mut db = Database::new(TABLE);
    db.sell_under("tuple", "d", "t");
    db.run("SELECT pricing.deposit('postgres', 1000)");
    for (setting, low, call) in [
        ("max_query_length", "1kB", price_of(&format!("TABLE t{}", " ".repeat(1024)))),
        ("max_nesting", "2", price_of(&nested(3))),
        ("max_joined_tables", "2", price_of(&joined(3))),
        (
            "max_joined_tables",
            "3",
            price_of(&format!("SELECT FROM ({0}) x LEFT JOIN ({0}) y ON false", joined(2))),
        ),
        ("max_bundle_size", "1", "SELECT pricing.price_bundle('{TABLE t, TABLE t}')".into()),
        ("max_witnesses", "200", price_of("TABLE t")),
        ("max_answer_size", "1kB", "SELECT pricing.buy('TABLE t')".into()),
        ("max_answer_size", "1kB", "SELECT pricing.buy('TABLE t ORDER BY a')".into()),
        ("max_sample_values", "500", "SELECT pricing.build_join_graph('d')".into()),
        (
            "max_support_size",
            "9",
            "SELECT pricing.use_support_pricing('d', 1, support_size => 10, reset_history => true)"
                .into(),
        ),
    ] {
        let error = db.fails("54000", &format!("SET pricing.{setting} = '{low}'; {call}"));
        assert!(error.hint().unwrap().contains(setting), "{error}");
        db.run(&call);
    }
    let mut buyer = db.buyer("d", 0.0);
    // Before the library is loaded, anyone may set what is only a placeholder.
    buyer.run("SET pricing.max_nesting = 1000");
    buyer.fails("54000", &price_of(&nested(101)));
    let settings = db.lines(
        "SELECT name FROM pg_settings WHERE name LIKE 'pricing.%' AND name <> 'pricing.max_price'",
    );
    assert!(settings.len() > 10, "{settings:?}");
    for setting in settings {
        buyer.fails("42501", &format!("SET {setting} = 1000"));
    }

    let role = buyer.value("SELECT current_user");
    db.run(&format!("SELECT pricing.use_tuple_pricing('d', reset_history => true); ALTER ROLE {role} SET pricing.max_witnesses = 5"));
    assert!(
        db.connect(&role)
            .fails("54000", &price_of("TABLE t"))
            .hint()
            .unwrap()
            .contains("max_witnesses")
    );
    // An option of the connection displaces that value before the library is there to refuse it.
    let with_option = |role: &str| {
        let mut psql = Server::shared().program("psql");
        psql.env("PGOPTIONS", "-c Pricing.max_witnesses=1000")
            .args(["-XAt", "-d", &db.name, "-U", role]);
        psql.args(["-c", &price_of("TABLE t"), "-c", &price_of("TABLE t")]).output().unwrap()
    };
    let refused = with_option(&role);
    assert!(
        refused.stdout.is_empty()
            && String::from_utf8_lossy(&refused.stderr).contains("permission denied")
    );
    assert_eq!(with_option("postgres").stdout, b"300.000000\n300.000000\n");
}

#[test]
fn past_the_default_limits_a_backend_with_little_memory_lives_on() {
    let server = Server::create();
    for model in MODELS {
        let mut db = server.connect("postgres", "postgres");
        db.run(&format!("DROP TABLE IF EXISTS t; CREATE EXTENSION IF NOT EXISTS pg_pricing; {TABLE}; SELECT pricing.deposit('postgres', 1000)"));
        db.sell_under(model, "d", "t");
        let mut limit = std::process::Command::new("prlimit");
        limit
            .uid(std::fs::metadata(&server.directory).unwrap().uid())
            .gid(std::fs::metadata(format!("{}/data", server.directory)).unwrap().gid());
        output_of(limit.args(["--data=1000000000", "--pid", &db.value("SELECT pg_backend_pid()")]));
        let chain = |link: &str, count: usize| {
            format!(
                "SELECT * FROM t WHERE a = {}1{}",
                link.repeat(count),
                ")".repeat(link.matches('(').count() * count)
            )
        };
        for query in [
            chain(" ", 2_000_000),
            chain("(", 50_000),
            chain("abs(", 20_000),
            chain("1 + ", 200_000),
            chain("(SELECT ", 500),
            nested(1000),
            joined(2000),
            ["TABLE t"; 300].join(" INTERSECT "),
            ["TABLE t"; 20_000].join(" UNION "),
        ] {
            db.fails("54000", &price_of(&query));
        }
        db.fails("54000", "SELECT pricing.price_bundle(array_fill('TABLE t'::text, '{1000000}'))");
        db.fails(
            "54000",
            "SELECT pricing.buy($$SELECT repeat('x', 4000000) FROM generate_series(1, 300)$$)",
        );
        if model == "support" {
            db.run("BEGIN; SELECT pricing.alter_dataset('d', floor => 1); INSERT INTO t SELECT -id, a FROM t");
            let huge = "SELECT repeat(md5(a::text), 125000) FROM (SELECT a FROM t WHERE id < 0 ORDER BY id) s LIMIT 290";
            assert!(db.price(huge) > 0.0);
            db.run("ROLLBACK");
        } else {
            db.fails(
                "54000",
                &price_of(
                    "SELECT DISTINCT w.a FROM t w, t x, t y, t z WHERE (w.id * x.id + y.id * z.id) % 5 > 0",
                ),
            );
        }
        let doubled = (0..26).fold("SELECT a::float8 FROM t".into(), |inner, _| {
            format!("SELECT a + a AS a FROM ({inner} OFFSET 0) s")
        });
        match model {
            "view" => drop(db.fails("54000", &price_of(&doubled))),
            _ => assert!(db.price(&doubled) > 0.0),
        }
        let lookups: Vec<String> =
            (0..200).map(|id| format!("SELECT a FROM t WHERE id = {id}")).collect();
        // Just within the limits.
        for query in [
            nested(100),
            lookups.join(" UNION ALL "),
            lookups.join(" UNION "),
            ["TABLE t"; 200].join(" UNION ALL "),
            chain("abs(", 500),
            chain("1 + ", 500),
            joined(if model == "support" { 16 } else { 64 }),
        ] {
            assert!(db.try_rows(&price_of(&query)).is_ok(), "{model}: {}", &query[..60]);
        }
    }
}
