//! Tuple pricing without coupons: prices, and when a row is another version.

use pg_test::Database;
use pg_test::database::price_of;

/// The table of section 6, with 64 rows.
pub fn paper_table(arguments: &str) -> Database {
    let mut db = Database::new(
        "CREATE TABLE test (tid int PRIMARY KEY, val int); INSERT INTO test SELECT n, n * 5 % 64 FROM generate_series(0, 63) n",
    );
    db.sell_by("tuple", "d", "test", arguments);
    db
}

#[test]
fn a_query_costs_the_distinct_rows_behind_it() {
    let mut db = paper_table("");
    db.run("SELECT pricing.set_row_price('test', '1 + tid / 100.0')");
    for (query, behind) in [
        ("SELECT val FROM test WHERE tid BETWEEN 3 AND 20", "tid BETWEEN 3 AND 20"),
        ("SELECT DISTINCT val % 2 FROM test WHERE val < 9", "val < 9"),
        (
            "SELECT * FROM test a, test b WHERE a.val = b.tid AND a.tid < 8",
            "tid < 8 OR tid IN (SELECT val FROM test WHERE tid < 8)",
        ),
        (
            "SELECT tid FROM test WHERE tid < 9 UNION SELECT val FROM test WHERE val < 20",
            "tid < 9 OR val < 20",
        ),
        (
            "SELECT tid FROM test WHERE tid < 2 AND tid IN (SELECT val / 4 FROM test)",
            "tid < 2 OR val < 8",
        ),
        ("SELECT max(val) FROM test WHERE tid > 50", "tid > 50"),
        ("SELECT val / 100 FROM test LIMIT 3", "tid < 3"),
        ("SELECT * FROM test ORDER BY tid DESC LIMIT 2 OFFSET 2", "tid >= 60"),
        ("TABLE test EXCEPT TABLE test", "true"),
    ] {
        let expected = db.number(&format!("SELECT sum(1 + tid / 100.0) FROM test WHERE {behind}"));
        assert_eq!(
            [
                db.price(query),
                db.number(&format!("SELECT sum(amount) FROM pricing.explain_price('{query}')"))
            ],
            [expected; 2],
            "{query}"
        );
    }
    assert_eq!(
        db.bundle_price(&[
            "SELECT * FROM test WHERE tid < 2",
            "SELECT * FROM test WHERE tid IN (1, 2)"
        ]),
        3.03
    );
    for call in ["fanout => 0", "fanout => NULL", "history => 'views'"] {
        db.fails("22023", &format!("SELECT pricing.use_tuple_pricing('d', {call})"));
    }
}

#[test]
fn without_history_every_purchase_counts() {
    let mut db = paper_table(", 'none'");
    let mut buyer = db.buyer("d", 200.0);
    let purchase = [buyer.buy("TABLE test"), buyer.buy("TABLE test")][1];
    assert_eq!(
        (
            buyer.balance(),
            buyer.number(&format!("SELECT count(*) FROM pricing.coupons({purchase})"))
        ),
        (72.0, 0.0)
    );
    assert!(db.holds("NOT EXISTS (SELECT FROM pg_trigger WHERE tgname LIKE 'pricing_count%')"));
}

#[test]
fn a_change_makes_a_row_chargeable_again_and_nothing_else_does() {
    for (key, layout) in [
        ("int", ""),
        ("text", ""),
        (
            "bigint",
            "PARTITION BY HASH (tid); CREATE TABLE part PARTITION OF test FOR VALUES WITH (MODULUS 1, REMAINDER 0)",
        ),
    ] {
        let mut db = Database::new(&format!(
            "CREATE TABLE test (spare int, tid {key} PRIMARY KEY, val int) {layout}; INSERT INTO test SELECT NULL, n, n FROM generate_series(1, 8) n"
        ));
        db.sell_by("tuple", "d", "test", "");
        let (mut buyer, writer) = (db.buyer("d", 1000.0), db.role("writer"));
        db.run(&format!("GRANT ALL ON test TO {writer}"));
        buyer.buy("TABLE test");
        for (change, due) in [
            (
                &format!(
                    "SET ROLE {writer}; UPDATE test SET val = val + 10 WHERE val < 3; RESET ROLE"
                )[..],
                2.0,
            ),
            (
                "UPDATE test SET val = -val WHERE tid = '3'; UPDATE test SET val = -val WHERE tid = '3'",
                1.0,
            ),
            ("DELETE FROM test WHERE tid = '4'; INSERT INTO test VALUES (NULL, '4', 4)", 1.0),
            (
                "UPDATE test SET tid = '9' WHERE tid = '5'; INSERT INTO test VALUES (NULL, '5', 5)",
                2.0,
            ),
            ("INSERT INTO test VALUES (NULL, '6', 0) ON CONFLICT (tid) DO UPDATE SET val = 6", 1.0),
            (
                "MERGE INTO test USING (SELECT) x ON tid = '7' WHEN MATCHED THEN UPDATE SET val = 70",
                1.0,
            ),
            (
                "SET session_replication_role = replica; UPDATE test SET val = val WHERE tid = '8'; RESET session_replication_role",
                1.0,
            ),
            ("BEGIN; UPDATE test SET val = 0; ROLLBACK", 0.0),
            ("VACUUM FULL test", 0.0),
            (
                "ALTER TABLE test ADD note text; SELECT pricing.refresh_dataset('d'), pricing.set_row_price('test', '1.0')",
                0.0,
            ),
            ("ALTER TABLE test ALTER val TYPE bigint USING val + 1", 9.0),
            (
                "CREATE TEMP TABLE copy AS TABLE test; TRUNCATE test; INSERT INTO test TABLE copy",
                9.0,
            ),
            ("ALTER TABLE test RENAME tid TO id; UPDATE test SET val = 1 WHERE id = '1'", 1.0),
        ] {
            db.run(change);
            assert_eq!(buyer.quote("TABLE test"), due, "{key}: {change}");
            buyer.buy("TABLE test");
            assert_eq!(buyer.quote("SELECT val FROM test"), 0.0);
        }
        db.run("ALTER TABLE test DROP CONSTRAINT test_pkey, ADD PRIMARY KEY (id, val); UPDATE test SET note = 'x'");
        buyer.fails("55000", &price_of("TABLE test"));
        db.run("SELECT pricing.refresh_dataset('d')");
        assert_eq!(buyer.quote("TABLE test"), 9.0);
        db.run("SELECT pricing.drop_dataset('d'); DELETE FROM test");
        assert!(db.holds("NOT EXISTS (SELECT FROM pg_trigger WHERE tgname LIKE 'pricing%') AND NOT EXISTS (TABLE pricing.row_change)"));
    }
}

#[test]
fn a_swapped_partition_is_new_where_its_values_are() {
    let mut db = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, val int) PARTITION BY RANGE (id); CREATE TABLE old PARTITION OF t DEFAULT;
         INSERT INTO t VALUES (1, 1), (2, 2); CREATE TABLE new (val int, id int NOT NULL); INSERT INTO new VALUES (1, 1), (9, 2)",
    );
    db.sell_by("tuple", "d", "t", "");
    let mut buyer = db.buyer("d", 9.0);
    buyer.buy("TABLE t");
    db.run("ALTER TABLE t DETACH PARTITION old; ALTER TABLE t ATTACH PARTITION new DEFAULT; DELETE FROM old");
    assert_eq!(buyer.quote("TABLE t"), 1.0);
}

#[test]
fn a_few_rows_among_many_changed_ones_keep_their_versions() {
    let mut db = paper_table("");
    db.run("INSERT INTO test SELECT n, 0 FROM generate_series(64, 999) n; UPDATE test SET val = val; ALTER TABLE test DROP val");
    let (mut buyer, query) = (db.buyer("d", 9.0), "SELECT * FROM test WHERE tid IN (1, 999)");
    buyer.buy(query);
    db.run("UPDATE test SET tid = tid WHERE tid > 500");
    assert_eq!(buyer.quote(query), 1.0);
    db.run("ALTER TABLE test ADD other int, DROP tid; UPDATE test SET other = 1");
}

#[test]
fn a_ceiling_counts_the_keys_that_a_query_could_touch() {
    let mut db = paper_table("");
    db.run("SELECT pricing.alter_dataset('d', quotes => 'ceiling')");
    let mut buyer = db.buyer("d", 100.0);
    let conditions = [
        "tid BETWEEN 60 AND 69",
        "tid > 5 AND 9 > tid",
        "tid > 5 AND tid < 2",
        "tid >= 60",
        "val = 1",
        "tid = 1 OR true",
    ];
    assert_eq!(
        conditions.map(|condition| buyer.quote(&format!("SELECT * FROM test WHERE {condition}"))),
        [10.0, 3.0, 0.0, 64.0, 64.0, 64.0]
    );
}

#[test]
fn a_refresh_renews_the_rows_that_were_out_of_the_triggers_sight() {
    let mut db = paper_table("");
    let mut buyer = db.buyer("d", 1000.0);
    buyer.buy("TABLE test");
    db.run("SELECT pricing.refresh_dataset('d')");
    assert_eq!(buyer.quote("TABLE test"), 0.0);
    db.run("ALTER TABLE test DISABLE TRIGGER USER; UPDATE test SET val = -1; ALTER TABLE test ENABLE TRIGGER USER;
            SELECT pricing.refresh_dataset('d')");
    assert_eq!(buyer.quote("TABLE test"), 64.0);
}

#[test]
fn a_declared_key_that_repeats_sells_no_row_for_another() {
    let mut db = Database::new("CREATE TABLE t (k int, p int); INSERT INTO t VALUES (1, 1)");
    db.run("SELECT pricing.create_dataset('d', '{t}'); SELECT pricing.set_row_key('t', '{k}'), pricing.set_row_price('t', 'p');
            SELECT pricing.use_tuple_pricing('d'); INSERT INTO t VALUES (1, 100)");
    let mut buyer = db.buyer("d", 1000.0);
    buyer.fails("55000", &price_of("TABLE t"));
    buyer.buy("SELECT * FROM t WHERE p = 1");
    assert_eq!(buyer.quote("SELECT * FROM t WHERE p = 100"), 100.0);
}

#[test]
fn a_ceiling_counts_the_keys_in_a_list() {
    let mut db = paper_table("");
    db.run("SELECT pricing.alter_dataset('d', quotes => 'ceiling')");
    let mut buyer = db.buyer("d", 0.0);
    assert_eq!(buyer.quote("SELECT * FROM test WHERE tid IN (1, 2, 1000)"), 3.0);
    assert_eq!(buyer.quote("SELECT * FROM test WHERE tid NOT IN (1, 2)"), 64.0);
}
