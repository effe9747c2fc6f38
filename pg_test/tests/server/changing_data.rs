//! Prices and histories while the seller writes, and after a refresh.

use pg_test::database::price_of;
use pg_test::generate::Generator;
use pg_test::{Database, oracle};

use crate::company;

const WEIGHTS: &str = "SELECT sum(weight)::numeric(9,6), count(*) FROM pricing.neighbors('d')";

/// A hundred rows on sale for 100, with about ten neighbors on each.
fn hundred() -> Database {
    let mut db = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, a int, b text); INSERT INTO t SELECT n, n, 'b' || n % 7 FROM generate_series(1, 100) n",
    );
    db.sell("d", "t", 1000);
    db
}

#[test]
fn prices_follow_every_kind_of_write() {
    let queries = [
        "TABLE staff",
        "SELECT t.name, sum(bonus), max(salary) FROM staff JOIN team t ON team = t.id GROUP BY 1",
        "SELECT name FROM staff ORDER BY salary LIMIT 3",
        "WITH RECURSIVE r AS (SELECT id FROM staff WHERE boss IS NULL UNION SELECT s.id FROM r JOIN staff s ON boss = r.id) TABLE r",
    ];
    let mut db = company(120);
    for change in [
        "UPDATE staff SET bonus = 9 WHERE id = 1",
        "UPDATE staff SET salary = 30, name = 'bob'",
        "DELETE FROM staff WHERE id IN (4, 8)",
        "SELECT pricing.refresh_dataset('d'); DELETE FROM team WHERE id = 4",
        "MERGE INTO staff s USING (VALUES (2), (9)) v (id) ON s.id = v.id WHEN MATCHED THEN UPDATE SET salary = 77
         WHEN NOT MATCHED THEN INSERT VALUES (id, 'ida', 1, 1, 5, 5, '2025-01-01')",
        "SELECT pricing.refresh_dataset('d'); UPDATE staff SET id = 10 WHERE id = 9",
        "SELECT pricing.refresh_dataset('d'); ALTER TABLE staff DISABLE TRIGGER USER; UPDATE staff SET bonus = id; ALTER TABLE staff ENABLE TRIGGER USER",
        "SELECT pricing.refresh_dataset('d'); ALTER TABLE staff ALTER bonus TYPE numeric(6,2) USING bonus + 1",
        "SELECT pricing.refresh_dataset('d'); ALTER TABLE staff ADD UNIQUE (bonus), ADD CHECK (salary < 70 OR id = 2)",
        "SELECT pricing.refresh_dataset('d'); SET session_replication_role = replica; UPDATE team SET name = 'x' || id; RESET session_replication_role",
    ] {
        db.run(change);
        assert!(oracle::check(&mut db, "d", &oracle::cases(&queries)).with_conflicts >= 3, "{change}");
        assert_eq!(db.bundle_price(&["TABLE staff", "TABLE team"]), 100.0, "{change}");
        assert!(db.holds("NOT EXISTS (SELECT FROM pricing.neighbors('d'), jsonb_to_recordset(new_rows) r (team int) WHERE team NOT IN (SELECT id FROM team))"));
    }
}

#[test]
fn generated_queries_match_the_oracle_after_writes() {
    for seed in 3000..3004 {
        let mut generator = Generator::new(seed);
        let mut db = Database::new(&generator.schema());
        db.sell("d", "t0,t1,t2", 90);
        for table in ["t0", "t1", "t2"] {
            let column = db.value(&format!(
                "SELECT attname FROM pg_attribute WHERE attrelid = '{table}'::regclass AND attnum = 2"
            ));
            db.run(&format!(
                "UPDATE {table} SET {column} = (SELECT max({column}) FROM {table}) WHERE ctid = '(0,1)';
                 DELETE FROM {table} WHERE ctid = '(0,2)' AND (SELECT count(*) FROM {table}) > 4"
            ));
        }

        let queries: Vec<String> = (0..15).map(|_| generator.query()).collect();
        assert!(oracle::check(&mut db, "d", &oracle::cases(&queries)).with_conflicts > 3);
    }
}

#[test]
fn writes_are_noticed_wherever_they_enter() {
    let mut db = Database::new(
        "CREATE TABLE p (id int PRIMARY KEY, a int) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF p FOR VALUES FROM (0) TO (10); CREATE TABLE high PARTITION OF p FOR VALUES FROM (10) TO (20);
         INSERT INTO p SELECT n, n FROM generate_series(0, 19) n",
    );
    db.sell("d", "p", 200);
    for change in [
        "UPDATE low SET a = a + 100",
        "TRUNCATE low",
        "CREATE TABLE more PARTITION OF p FOR VALUES FROM (20) TO (30); COPY more FROM PROGRAM 'printf \"21,1\\n22,2\\n\"' CSV",
        "UPDATE more SET a = a + 7",
        "ALTER TABLE p DETACH PARTITION high",
    ] {
        db.run(change);
        assert!(db.number("SELECT drift FROM pricing.datasets") > 0.0, "{change}");
        oracle::check_each(&mut db, "d", &oracle::cases(&["TABLE p", "SELECT max(a) FROM p"]));
        db.run("SELECT pricing.refresh_dataset('d')");
        assert_eq!(
            (db.number("SELECT drift FROM pricing.datasets"), db.value(WEIGHTS)),
            (0.0, "100.000000|200".into())
        );
    }
    db.run("SELECT pricing.drop_dataset('d')");
    assert!(db.holds("NOT EXISTS (SELECT FROM pg_trigger WHERE tgname = 'pricing_watch')"));
}

#[test]
fn a_buyer_pays_again_for_changed_rows_only() {
    for refresh in ["", "SELECT pricing.refresh_dataset('d')"] {
        let mut db = hundred();
        let mut buyer = db.buyer("d", 1000.0);
        buyer.buy("TABLE t");
        db.run(&format!("UPDATE t SET a = a; CLUSTER t USING t_pkey; {refresh}"));
        assert_eq!(buyer.quote("TABLE t"), 0.0);
        for value in [-1, -2, 7] {
            db.run(&format!("UPDATE t SET a = {value} WHERE id = 7; {refresh}"));
            let row = db.price("SELECT * FROM t WHERE id = 7");
            assert!(row > 0.0 && buyer.quote("TABLE t") == row, "{value} {refresh}");
            assert_eq!(buyer.quote("SELECT * FROM t WHERE id <> 7"), 0.0);
            buyer.buy("SELECT * FROM t WHERE id <> 7");
            assert_eq!(buyer.quote("SELECT * FROM t WHERE id = 7"), row);
            buyer.buy("TABLE t");
            db.run(refresh);
            assert_eq!(buyer.quote("TABLE t"), 0.0);
        }
        db.run(&format!("DELETE FROM t WHERE id > 60; {refresh}"));
        assert_eq!(
            [
                buyer.quote("TABLE t"),
                db.price("TABLE t"),
                db.price("SELECT * FROM t WHERE id > 60")
            ],
            [0.0, 100.0, 0.0]
        );
    }
}

#[test]
fn a_purchase_between_a_write_and_a_refresh_stays_paid_for() {
    let mut db = hundred();
    let mut buyer = db.buyer("d", 1000.0);
    db.run("UPDATE t SET a = -a WHERE id <= 20");
    buyer.buy("TABLE t");
    db.run("SELECT pricing.refresh_dataset('d')");
    assert_eq!(buyer.quote("TABLE t"), 0.0);
    db.run("UPDATE t SET a = -a WHERE id <= 10");
    assert_eq!(buyer.quote("TABLE t"), db.price("SELECT * FROM t WHERE id <= 10"));
}

#[test]
fn deleted_rows_leave_their_buyer_no_claim_on_the_others() {
    let mut db = hundred();
    let mut buyer = db.buyer("d", 1000.0);
    buyer.buy("SELECT * FROM t WHERE id <= 50");
    db.run("DELETE FROM t WHERE id <= 50; SELECT pricing.refresh_dataset('d')");
    assert_eq!(buyer.quote("TABLE t"), 100.0);
}

#[test]
fn a_refresh_gives_new_rows_their_share_and_keeps_the_rest() {
    for (rows, key) in [(100, ", PRIMARY KEY (id)"), (20_000, ", PRIMARY KEY (id)"), (20_000, "")] {
        let fill = |from: i32, to: i32| {
            format!("INSERT INTO t SELECT n, n % 50 FROM generate_series({from}, {to}) n")
        };
        let mut db =
            Database::new(&format!("CREATE TABLE t (id int, a int{key}); {}", fill(1, rows)));
        db.sell("d", "t", 1000);
        let mut buyer = db.buyer("d", 1000.0);
        buyer.buy("TABLE t");
        db.run(&fill(rows + 1, rows / 4 * 5));
        assert_eq!(
            (db.number("SELECT drift FROM pricing.datasets"), buyer.quote("TABLE t")),
            (0.2, 0.0)
        );
        db.run("SELECT pricing.refresh_dataset('d')");
        let (due, new_rows) =
            (buyer.quote("TABLE t"), db.price(&format!("SELECT * FROM t WHERE id > {rows}")));
        assert!(
            (17.0..23.0).contains(&due) && new_rows >= due,
            "{due} for {rows} rows, of which the new cost {new_rows}"
        );
        assert_eq!(db.value(WEIGHTS), "100.000000|1000");
        let listing = db.lines("SELECT * FROM pricing.neighbors('d')");
        db.run("SELECT pricing.refresh_dataset('d')");
        assert_eq!(
            (db.lines("SELECT * FROM pricing.neighbors('d')"), buyer.quote("TABLE t")),
            (listing, due)
        );
    }
}

#[test]
fn a_table_with_none_of_its_sampled_rows_needs_a_refresh() {
    let mut db = company(60);
    db.run("CREATE TABLE late (a int); CREATE TABLE other AS TABLE team; SELECT pricing.create_dataset('e', '{late,other}', 10)");
    for (change, table, dataset, price) in [
        ("INSERT INTO late VALUES (1), (2)", "late", "e", 5.0),
        ("TRUNCATE late; INSERT INTO late VALUES (3), (4)", "late", "e", 5.0),
    ] {
        db.run(change);
        let error = db.fails("55000", &price_of(&format!("TABLE {table}")));
        assert!(error.hint().unwrap().contains("refresh_dataset"), "{change}");
        db.run(&format!("SELECT pricing.refresh_dataset('{dataset}')"));
        assert_eq!(db.price(&format!("TABLE {table}")), price, "{change}");
    }
    db.run("TRUNCATE late");
    assert_eq!(db.value(&price_of("TABLE late")), "0.001000");
    db.run("SELECT pricing.refresh_dataset('e'); DROP TABLE staff; SELECT pricing.refresh_dataset('d')");
    assert_eq!([db.price("TABLE other"), db.price("TABLE team")], [10.0, 100.0]);
}

#[test]
fn a_snapshot_from_before_a_table_was_redrawn_gets_no_price() {
    let mut db = company(60);
    let mut reader = db.connect("postgres");
    reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    db.run("ALTER TABLE staff DROP hired; SELECT pricing.refresh_dataset('d')");
    reader.fails("55000", &price_of("TABLE staff"));
}

#[test]
fn a_refresh_takes_nothing_from_the_owner_of_rows_that_did_not_change() {
    for key in ["", "NOT NULL UNIQUE", "PRIMARY KEY"] {
        let mut db = Database::new(&format!(
            "CREATE TABLE t (id int {key}, a int); INSERT INTO t SELECT n, n % 9 FROM generate_series(1, 100) n"
        ));
        db.sell("d", "t", 1000);
        let (mut buyer, half) = (db.buyer("d", 1000.0), "SELECT id, a FROM t WHERE id <= 50");
        buyer.buy(half);
        db.run("UPDATE t SET a = -1 WHERE id BETWEEN 41 AND 60");
        assert!(buyer.quote(half) > 5.0, "{key}");
        buyer.buy(half);
        for change in [
            "",
            "DELETE FROM t WHERE id > 80",
            "DELETE FROM t WHERE id > 70",
            "ALTER TABLE t ADD b int",
            "ALTER TABLE t ADD UNIQUE (a, id)",
        ] {
            db.run(&format!("{change}; SELECT pricing.refresh_dataset('d')"));
            assert_eq!(
                (buyer.quote(half), db.value(WEIGHTS)),
                (0.0, "100.000000|1000".into()),
                "{key}: {change}"
            );
        }
        oracle::check_each(&mut db, "d", &oracle::cases(&[half]));
    }
}

#[test]
fn a_new_key_makes_no_row_new() {
    let mut db = Database::new(
        "CREATE TABLE t AS SELECT n / 10 AS a, n % 10 AS b, n % 3 AS c FROM generate_series(0, 99) n",
    );
    db.sell("d", "t", 300);
    let mut buyer = db.buyer("d", 100.0);
    buyer.buy("TABLE t");
    db.run("ALTER TABLE t ADD PRIMARY KEY (a, b); SELECT pricing.refresh_dataset('d'); UPDATE t SET c = c; SELECT pricing.refresh_dataset('d')");
    assert_eq!(buyer.quote("TABLE t"), 0.0);
}

#[test]
fn a_column_that_was_constant_gets_its_share_once_it_is_filled() {
    let mut db = hundred();
    db.run("ALTER TABLE t ADD salary int; SELECT pricing.refresh_dataset('d'); UPDATE t SET salary = id * 10; SELECT pricing.refresh_dataset('d')");
    assert_eq!(
        (db.price("SELECT id, salary FROM t"), db.value(WEIGHTS)),
        (33.3, "100.000000|1000".into())
    );
}

#[test]
fn a_write_through_a_passing_parent_is_noticed() {
    let mut db = hundred();
    db.run(
        "CREATE TABLE p (a int); ALTER TABLE t INHERIT p; UPDATE p SET a = -a; ALTER TABLE t NO INHERIT p",
    );
    assert!(db.holds("(SELECT max((old_rows -> 0 ->> 'a')::int) < 0 FROM pricing.neighbors('d'))"));
}
