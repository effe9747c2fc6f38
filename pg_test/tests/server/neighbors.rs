//! How a support set is drawn.

use pg_test::{Database, oracle};

use crate::company;

const LISTING: &str = "SELECT * FROM pricing.neighbors('d') ORDER BY id";

/// One row for each column that a neighbor changes in a row.
const CHANGES: &str = "(SELECT id, kind, relation, key, value
    FROM pricing.neighbors('d'), generate_series(0, jsonb_array_length(new_rows) - 1) i, jsonb_each(new_rows -> i)
    WHERE value <> old_rows -> i -> key) AS changes";

#[test]
fn tables_kinds_and_weights_are_as_asked() {
    let mut db = company(10);
    db.run(
        "SELECT pricing.use_support_pricing('d', 0.07, support_size => 3001, swap_ratio => 0.2)",
    );
    assert_eq!(
        db.lines("SELECT relation, kind, count(*), max(jsonb_array_length(old_rows)) FROM pricing.neighbors('d') GROUP BY 1, 2 ORDER BY 1, 2"),
        ["team|row|1201|1", "team|swap|300|2", "staff|row|1200|1", "staff|swap|300|2"]
    );
    assert!(db.holds(
        "(SELECT sum(weight) = 0.07 AND max(weight) - min(weight) < 1e-11 AND count(DISTINCT id) = 3001 AND max(id) = 3001
          FROM pricing.neighbors('d'))"
    ));
    assert!(db.holds(&format!("NOT EXISTS (SELECT FROM {CHANGES} WHERE key = 'id')")));
    assert!(db.holds(&format!(
        "NOT EXISTS (SELECT FROM {CHANGES} WHERE relation = 'staff'::regclass AND NOT EXISTS (SELECT FROM staff s WHERE to_jsonb(s) -> key = value))"
    )));
}

#[test]
fn a_seed_gives_one_support_set_wherever_the_rows_lie() {
    let rows = |order: &str| {
        format!(
            "CREATE TABLE keyed (id int PRIMARY KEY, a int); CREATE TABLE bag (a int, b int);
         INSERT INTO keyed SELECT n, n % 13 FROM generate_series(1, 2000) n ORDER BY n {order};
         INSERT INTO bag SELECT n % 5, n % 7 FROM generate_series(1, 2000) n ORDER BY n {order}"
        )
    };
    let [mut ascending, mut descending] = ["ASC", "DESC"].map(|order| Database::new(&rows(order)));
    ascending.sell("d", "keyed,bag", 200);
    descending.sell("d", "keyed,bag", 200);
    let first = ascending.lines(LISTING);
    assert_eq!(first, descending.lines(LISTING));
    assert!(ascending.number("SELECT count(DISTINCT old_rows -> 0) FROM pricing.neighbors('d') WHERE relation = 'bag'::regclass") > 25.0);
    for (seed, is_same) in [("2", false), ("NULL", false), ("1", true)] {
        ascending.run(&format!(
            "SELECT pricing.use_support_pricing('d', 100, support_size => 200, seed => {seed})"
        ));
        assert_eq!(ascending.lines(LISTING) == first, is_same, "seed {seed}");
    }
}

#[test]
fn rows_and_columns_are_used_evenly() {
    let mut db = Database::new(
        "CREATE TABLE t AS SELECT n AS id, n % 2 AS a, n % 50 AS b, n AS c FROM generate_series(1, 600) n;
                                ALTER TABLE t ADD PRIMARY KEY (id)",
    );
    let uses = "SELECT count(*), min(n), max(n) FROM (SELECT count(*) AS n FROM pricing.neighbors('d'), jsonb_array_elements(old_rows) r GROUP BY r) s";
    db.sell("d", "t", 300);
    assert_eq!(db.value(uses), "450|1|1");
    db.run("SELECT pricing.use_support_pricing('d', 100, support_size => 2400, swap_ratio => 0, seed => 1)");
    assert_eq!(db.value(uses), "600|4|4");
    assert!(db.holds(&format!(
        "(SELECT max(n) < 1.1 * min(n) FROM (SELECT count(*) AS n FROM {CHANGES} GROUP BY key) s)"
    )));
}

#[test]
fn every_neighbor_obeys_every_constraint() {
    let mut db = Database::new(
        "CREATE TABLE kind (a int, b int, label text NOT NULL, code text UNIQUE, PRIMARY KEY (a, b));
         INSERT INTO kind VALUES (1, 1, 'p', 'k1'), (1, 2, 'q', 'k2'), (2, 3, 'r', 'k3'), (3, 1, 's', 'k4'), (3, 2, 't', NULL);
         CREATE TABLE item (
             id int PRIMARY KEY, serial int GENERATED ALWAYS AS IDENTITY, low int, high int, CHECK (low <= high),
             CHECK (10 / (high - 2 * low - 1) <> 77), width numeric(4,1) GENERATED ALWAYS AS ((high - low) / 3.0) STORED CHECK (width < 2.5),
             tag text, note text, short varchar(3) GENERATED ALWAYS AS (tag || note) STORED,
             email text, active boolean NOT NULL, slot int, UNIQUE NULLS NOT DISTINCT (slot, active),
             during int4range, EXCLUDE USING gist (during WITH &&),
             a int, b int, FOREIGN KEY (a, b) REFERENCES kind MATCH FULL, code text REFERENCES kind (code));
         CREATE UNIQUE INDEX ON item (lower(email)) WHERE active;
         INSERT INTO item (id, low, high, tag, note, email, active, slot, during, a, b, code) VALUES
             (1, 1, 2, 'a', 'xy', 'A@x', true, 1, '[1,3)', 1, 1, 'k1'), (2, 3, 9, 'bb', 'x', 'a@x', false, 1, '[3,5)', 2, 3, 'k2'),
             (3, 0, 3, 'a', 'x', 'b@x', true, NULL, '[7,9)', NULL, NULL, NULL), (4, 5, 5, 'bb', '', 'B@x', false, 2, NULL, 3, 1, 'k1'),
             (5, NULL, 7, NULL, 'xy', 'c@x', true, 3, '[9,10)', 1, 2, 'k2')",
    );
    db.sell("d", "kind,item", 1200);
    let keys_hold = "NOT EXISTS (SELECT FROM item i WHERE (a IS NULL) <> (b IS NULL)
        OR (a IS NOT NULL AND NOT EXISTS (SELECT FROM kind k WHERE (k.a, k.b) = (i.a, i.b)))
        OR (code IS NOT NULL AND NOT EXISTS (SELECT FROM kind k WHERE k.code = i.code)))";
    for update in oracle::updates(&mut db, "d") {
        assert!(
            update.applied(&mut db, |session| session.holds(keys_hold)),
            "{}",
            update.statements
        );
    }
    // No constraint may be obeyed by leaving its columns alone, which would make them free.
    assert_eq!(
        db.value(&format!(
            "SELECT string_agg(DISTINCT key, ' ') FROM {CHANGES} WHERE relation = 'item'::regclass"
        )),
        "a active b code during email high low note short slot tag width"
    );
    assert!(db.holds(&format!(
        "EXISTS (SELECT FROM {CHANGES} WHERE relation = 'kind'::regclass AND key = 'code')"
    )));
}

#[test]
fn a_table_that_cannot_change_leaves_its_share_to_the_others() {
    let mut db = Database::new(
        "CREATE TABLE parent (id int PRIMARY KEY); INSERT INTO parent VALUES (1), (2);
         CREATE TABLE child (id int PRIMARY KEY, parent int REFERENCES parent); INSERT INTO child VALUES (1, 1), (2, 2), (3, 2)",
    );
    db.sell("d", "parent,child", 40);
    assert_eq!((db.price("TABLE parent"), db.price("TABLE child")), (0.0, 100.0));
    db.run("SELECT pricing.use_support_pricing('d', 7, support_size => 1)");
    assert_eq!(db.price("TABLE child"), 7.0);
}
