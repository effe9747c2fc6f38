//! Tables that share a price by their size.

use pg_test::{Database, Session};

/// `fact` is thousands of times the size of `dim`, and three times that of `third`.
const STAR: &str = "
    CREATE TABLE fact AS SELECT n AS id, n % 16 AS k, hashint4(n) & 255 AS x FROM generate_series(1, 15000) n;
    CREATE TABLE third AS SELECT * FROM fact WHERE id <= 5000;
    CREATE TABLE dim AS SELECT n AS k, 'name ' || n AS name FROM generate_series(0, 15) n;
    ALTER TABLE fact ADD PRIMARY KEY (id); ALTER TABLE third ADD PRIMARY KEY (id); ALTER TABLE dim ADD PRIMARY KEY (k)";

fn star(arguments: &str) -> Database {
    let mut db = Database::new(STAR);
    db.sell_by(
        "support",
        "d",
        "fact,dim",
        &format!(", 100, support_size => 1000, seed => 1{arguments}"),
    );
    db
}

fn prices<const N: usize>(db: &mut Session, tables: [&str; N]) -> [f64; N] {
    tables.map(|table| db.price(&format!("TABLE {table}")))
}

#[track_caller]
fn assert_near(figure: f64, expected: f64, error: f64) {
    assert!((figure - expected).abs() <= error, "{figure} is not {expected}");
}

#[test]
fn a_small_table_costs_its_part_and_has_neighbors_on_every_row() {
    let mut db = star(", shares => 'size'");
    db.run("SELECT pricing.alter_dataset('d', min_price => 0)");
    assert_eq!(db.value("SELECT shares FROM pricing.datasets"), "size");
    // 16 rows of 4 bits, and 15,000 rows of 4 and 8.
    let [fact, dim] = prices(&mut db, ["fact", "dim"]);
    assert_near(dim, 100.0 * 64.0 / 180_064.0, 0.001);
    assert_near(fact + dim, 100.0, 1e-9);
    for key in 0..16 {
        let row = db.price(&format!("SELECT name FROM dim WHERE k = {key}"));
        assert!(dim / 32.0 < row && row < dim / 4.0, "{row} of {dim}");
    }
}

#[test]
fn shares_follow_tables_that_come_go_and_grow() {
    let mut db = star(", shares => 'size'");
    let mut buyer = db.buyer("d", 1000.0);
    let owned = ["SELECT * FROM fact WHERE id <= 9000", "TABLE dim"];
    owned.iter().for_each(|query| _ = buyer.buy(query));
    let mut step = |change: &str, tables: [&str; 2], ratio: f64| {
        db.run(change);
        let [first, second] = prices(&mut db, tables);
        assert_near(first / second, ratio, ratio / 20.0);
        assert!(
            db.holds("(SELECT (count(*), sum(weight)) = (1000, 100) FROM pricing.neighbors('d'))")
        );
        // The small table is below `min_price`, and a repeat does not pay that again.
        assert_eq!(owned.map(|query| buyer.quote(query)), [0.0; 2], "{change}");
        db.number("SELECT count(*) FROM pricing.neighbors('d') WHERE relation = 'fact'::regclass")
    };
    let before = step("SELECT pricing.add_table('d', 'third')", ["fact", "third"], 3.0);
    let after = step(
        "INSERT INTO third SELECT n, n % 16, hashint4(n) & 255 FROM generate_series(5001, 30000) n;
         SELECT pricing.refresh_dataset('d')",
        ["third", "fact"],
        2.0,
    );
    assert!(after < 0.7 * before, "{before} and then {after}");
    step("SELECT pricing.remove_table('d', 'third')", ["fact", "dim"], 1000.0);
}

#[test]
fn set_shares_goes_both_ways_and_buyers_keep_what_they_own() {
    let mut db = star("");
    assert_eq!(prices(&mut db, ["fact", "dim"]), [50.0; 2]);
    let neighbors = "SELECT id, weight, old_rows, new_rows FROM pricing.neighbors('d')";
    db.run("BEGIN; SELECT pricing.set_shares('d', 'size')");
    assert_eq!(db.lines(neighbors), star(", shares => 'size'").lines(neighbors));
    db.run("ROLLBACK");
    let mut buyer = db.buyer("d", 1000.0);
    let owned = ["SELECT id, x FROM fact WHERE id <= 5000", "SELECT * FROM dim WHERE k < 8"];
    owned.iter().for_each(|query| _ = buyer.buy(query));
    for (shares, dim) in [("size", 0.1), ("equal", 50.0)] {
        db.run(&format!("SELECT pricing.set_shares('d', '{shares}')"));
        assert_eq!(db.price("TABLE dim"), dim);
        assert_eq!(owned.map(|query| buyer.quote(query)), [0.0; 2], "{shares}");
    }
}

#[test]
fn a_price_point_leaves_the_rest_in_proportion() {
    let mut db = star(", shares => 'size'");
    db.run("SELECT pricing.alter_dataset('d', min_price => 0), pricing.add_table('d', 'third')");
    let [fact, dim] = prices(&mut db, ["fact", "dim"]);
    for change in ["set_price_point('d', 'TABLE third', 60)", "refresh_dataset('d')"] {
        db.run(&format!("SELECT pricing.{change}"));
        let now = prices(&mut db, ["third", "fact", "dim"]);
        assert_eq!(now[0], 60.0);
        assert_near(now[2], 40.0 * dim / (fact + dim), 1e-5);
    }
}

#[test]
fn the_floor_ceilings_and_other_formulas_go_by_the_sizes() {
    let mut db = star(", shares => 'size'");
    db.run(
        "INSERT INTO fact SELECT n, n % 16, hashint4(n) & 255 FROM generate_series(15001, 18000) n",
    );
    assert_near(db.price("SELECT * FROM fact WHERE id > 15000"), 10.0, 0.1);
    db.run("SELECT pricing.alter_dataset('d', 0.000001, 'ceiling'), pricing.refresh_dataset('d')");
    let ceiling = db.buyer("d", 1.0).quote("SELECT name FROM dim WHERE k > 3");
    assert_eq!(ceiling, db.price("TABLE dim"));
    for formula in ["entropy_gain", "shannon_entropy", "q_entropy"] {
        let [equal, size] = ["equal", "size"].map(|shares| {
            db.run(&format!(
                "SELECT pricing.use_support_pricing('d', 100, '{formula}', 1000, seed => 1, shares => '{shares}')"
            ));
            assert_eq!(db.bundle_price(&["TABLE fact", "TABLE dim"]), 100.0);
            db.price("TABLE dim")
        });
        assert!(size < 0.8 * equal, "{formula}: {size} and {equal}");
    }
}

#[test]
fn the_same_rows_give_the_same_shares_wherever_they_are_stored() {
    let drawn = ["id", "x, id"].map(|order| {
        let mut db = Database::new(STAR);
        db.run(&format!(
            "CREATE TABLE keyed AS TABLE fact ORDER BY {order}; CREATE TABLE bare AS SELECT k, x FROM fact ORDER BY {order}"
        ));
        db.sell_by("support", "d", "keyed,bare", ", 100, support_size => 50, seed => 1, shares => 'size'");
        db.lines("SELECT id, weight, old_rows, new_rows FROM pricing.neighbors('d')")
    });
    assert_eq!(drawn[0], drawn[1]);
}

#[test]
fn a_notice_says_when_equal_shares_are_far_from_the_sizes() {
    let mut db = Database::new(STAR);
    let mut advice = |call: &str| {
        db.run(&format!("SELECT pricing.{call}"));
        db.notices()
            .into_iter()
            .filter(|notice| notice.contains("equal shares"))
            .collect::<Vec<_>>()
    };
    assert_eq!(advice("create_dataset('d', '{fact,third}', 100)"), [""; 0]);
    let notices = advice("add_table('d', 'dim')");
    assert!(notices[0].starts_with("public.dim and public.fact"), "{notices:?}");
    assert_eq!(advice("use_support_pricing('d', 100, support_size => 30)"), notices);
    assert_eq!(advice(notices[0].split_once("SELECT pricing.").unwrap().1), [""; 0]);
    assert_eq!(advice("drop_dataset('d')"), [""; 0]);
    assert_eq!(advice("create_dataset('d', '{fact,dim}', 100, shares => 'size')"), [""; 0]);
    assert!(db.price("TABLE dim") < 0.1);
}

#[test]
fn shares_that_mean_nothing_are_refused() {
    let mut db = star("");
    for call in [
        "create_dataset('e', '{third}', shares => 'size')",
        "create_dataset('e', '{third}', 1, 'rows')",
        "use_support_pricing('d', 1, support_size => 5, sampling => 'uniform', shares => 'size')",
        "set_shares('d', NULL)",
    ] {
        db.fails("22023", &format!("SELECT pricing.{call}"));
    }
    db.buyer("d", 1.0).fails("42501", "SELECT pricing.set_shares('d', 'size')");
}

#[test]
fn notices_of_progress_end_on_the_true_count() {
    // Checking the first table's neighbors takes over a second, and the second's no time.
    let mut db = Database::new(
        "CREATE FUNCTION slowly(int) RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS $$ BEGIN
             IF clock_timestamp() < statement_timestamp() + '1.1 s' THEN PERFORM pg_sleep(1.1); END IF;
             RETURN true;
         END $$;
         CREATE TABLE a AS SELECT n FROM generate_series(1, 9) n; CREATE TABLE b AS TABLE a;
         ALTER TABLE a ADD CHECK (slowly(n)) NOT VALID",
    );
    db.sell("d", "a,b", 10);
    let counts = ["dataset \"d\" has 5 of 10 neighbors", "dataset \"d\" has 10 of 10 neighbors"];
    assert_eq!(db.notices(), counts);
}
