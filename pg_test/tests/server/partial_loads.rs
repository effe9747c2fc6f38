//! Rows and columns that one refresh misses and a later one finds, and columns that are filled in.

use pg_test::Session;

use crate::shops::*;

const FIX: &str = "UPDATE feed SET rent = 1 WHERE id = 3";

fn absent_neighbors(db: &mut Session) -> f64 {
    db.number("SELECT count(*) FROM pricing.absent_neighbor")
}

fn assert_is_whole(db: &mut Session) {
    assert_eq!(db.price("TABLE shop"), 100.0);
    assert_eq!(db.value("SELECT count(*) FROM pricing.neighbors('d')"), "600");
}

#[test]
fn a_load_in_batches_costs_only_the_rows_that_differ() {
    for terms in TERMS.into_iter().filter(|terms| *terms != "tuple") {
        for start in ["TRUNCATE shop", "DROP TABLE shop; CREATE TABLE shop (LIKE feed)"] {
            let (mut db, mut buyer) = market(terms);
            db.run(&format!("CREATE TABLE feed AS TABLE shop; {FIX}; {start}"));
            for batch in ["id > 24", "id BETWEEN 11 AND 24", "id <= 10"] {
                db.run(&format!("INSERT INTO shop SELECT * FROM feed WHERE {batch}"));
                refresh(&mut db);
                buyer.buy("SELECT * FROM shop WHERE id = 30");
            }
            assert_owns_all_but(&mut buyer, &[3]);
        }
    }
}

#[test]
fn a_reloaded_partition_stays_owned_under_each_formula() {
    let part = "CREATE TABLE low PARTITION OF shop FOR VALUES FROM (0) TO (12);";
    let partitioned = format!(
        "rent int) PARTITION BY RANGE (id); {part} CREATE TABLE high PARTITION OF shop DEFAULT;"
    );
    let setup = create_shops("shop").replace("rent int);", &partitioned);
    for formula in ["coverage", "entropy_gain", "shannon_entropy", "q_entropy"] {
        let (mut db, mut buyer) = market_of("support", &setup, "shop");
        db.run(&format!(
            "SELECT pricing.use_support_pricing('d', 100, '{formula}', 600, seed => 1, reset_history => true)"
        ));
        buyer.buy("TABLE shop");
        db.run("CREATE TABLE feed AS TABLE low; DROP TABLE low");
        refresh(&mut db);
        assert_eq!(buyer.quote("TABLE shop"), 0.0, "{formula}");
        buyer.buy(OWNED);
        db.run(&format!("{part} INSERT INTO shop TABLE feed"));
        refresh(&mut db);
        assert_eq!(buyer.quote("TABLE shop"), 0.0, "{formula}");
        assert_eq!(absent_neighbors(&mut db), 0.0);
    }
}

#[test]
fn rows_that_come_back_are_told_from_new_ones_in_a_table_larger_than_its_sample() {
    let setup = create_shops("shop").replace("(1, 30)", "(1, 20000)");
    let (mut db, mut buyer) = market_of("support", &setup, "shop");
    let old = "SELECT * FROM shop WHERE id <= 15000";
    buyer.buy(old);
    db.run("CREATE TABLE feed AS TABLE shop; DELETE FROM shop WHERE id <= 18000");
    refresh(&mut db);
    for batch in ["id <= 5000", "id BETWEEN 5001 AND 18000"] {
        db.run(&format!("INSERT INTO shop SELECT * FROM feed WHERE {batch}"));
        db.run(&format!(
            "INSERT INTO shop SELECT id + 50000, city, rent FROM feed WHERE id % 4 = 0 AND {batch}"
        ));
        refresh(&mut db);
        assert_is_whole(&mut db);
    }
    assert_eq!(buyer.quote(old), 0.0);
    assert!(buyer.quote("SELECT * FROM shop WHERE id > 50000") > 10.0);
}

#[test]
fn the_right_file_after_a_wrong_one_is_owned() {
    for clear in ["TRUNCATE shop", "DROP TABLE shop; CREATE TABLE shop (LIKE feed INCLUDING ALL)"] {
        let (mut db, mut buyer) = market("support");
        db.run(&format!(
            "CREATE TABLE feed (LIKE shop INCLUDING ALL); INSERT INTO feed TABLE shop; {FIX}"
        ));
        db.run(&format!("{clear}; INSERT INTO shop SELECT id + 100, city, rent FROM feed"));
        refresh(&mut db);
        assert_eq!(buyer.quote("TABLE shop"), 100.0);
        db.run(&format!("{clear}; INSERT INTO shop TABLE feed"));
        refresh(&mut db);
        assert_owns_all_but(&mut buyer, &[3]);
        assert_is_whole(&mut db);
    }
}

#[test]
fn a_buyer_of_a_partial_table_does_not_own_what_comes_back() {
    let (mut db, _) = market("support");
    db.run("CREATE TABLE feed AS TABLE shop; DELETE FROM shop WHERE id <= 15");
    refresh(&mut db);
    let mut late = db.buyer("d", 1000.0);
    late.buy("TABLE shop");
    db.run("INSERT INTO shop SELECT * FROM feed WHERE id <= 15");
    refresh(&mut db);
    assert!(late.quote("SELECT * FROM shop WHERE id <= 15") > 40.0);
}

#[test]
fn absent_neighbors_are_bounded_and_go_with_an_erasure() {
    let (mut db, _) = market("support");
    for _ in 0..6 {
        db.run("UPDATE shop SET id = id + 100");
        refresh(&mut db);
        assert!((1.0..=1200.0).contains(&absent_neighbors(&mut db)));
    }
    db.run("SELECT pricing.discard_sold_answers('d', now())");
    assert!(absent_neighbors(&mut db) > 0.0);
    db.run("SELECT pricing.discard_sold_answers('d')");
    assert!(db.holds(
        "NOT EXISTS (TABLE pricing.absent_neighbor) AND NOT EXISTS (TABLE pricing.absence)"
    ));
}

#[test]
fn a_column_that_some_loads_lack_costs_only_the_rows_that_differ() {
    for terms in TERMS {
        let (mut db, mut buyer) = market(terms);
        db.run(&format!("CREATE TABLE feed AS TABLE shop; {FIX}"));
        for columns in ["id, city", "city, id", "rent::bigint, id, city"] {
            db.run(&format!(
                "DROP TABLE shop; CREATE TABLE shop AS SELECT {columns} FROM feed; ALTER TABLE shop ADD PRIMARY KEY (id)"
            ));
            refresh(&mut db);
            let kept = "SELECT id, city FROM shop WHERE id <= 20 AND id <> 3";
            assert_eq!(buyer.quote(kept), 0.0);
            buyer.buy(kept);
        }
        assert_owns_all_but(&mut buyer, &[3]);
        assert!(db.holds(
            "NOT EXISTS (TABLE pricing.imprint) AND NOT EXISTS (TABLE pricing.former_column)"
        ));
    }
}

#[test]
fn filling_in_a_new_column_charges_for_that_column_alone() {
    let fill = "UPDATE shop SET z = hashint4(id)";
    let replace =
        "CREATE TABLE feed AS TABLE shop; DROP TABLE shop; ALTER TABLE feed RENAME TO shop";
    let refreshed = "SELECT pricing.refresh_dataset('d')";
    for migration in [
        format!("ALTER TABLE shop ADD z int; {fill}"),
        format!(
            "ALTER TABLE shop ADD z int DEFAULT 0; {fill}; ALTER TABLE shop ALTER z TYPE bigint"
        ),
        format!("ALTER TABLE shop ADD z int; {refreshed}; {fill}"),
        format!("ALTER TABLE shop ADD z int; {fill}; {replace}; {refreshed}"),
    ] {
        println!("{migration}");
        let (mut db, mut buyer) = market("support");
        db.run(&format!("{migration}; UPDATE shop SET rent = 1 WHERE id = 3"));
        for _ in 0..2 {
            assert_owns_all_but(&mut buyer, &[3]);
            assert!(buyer.quote("SELECT z FROM shop WHERE id BETWEEN 4 AND 20") > 5.0);
            refresh(&mut db);
        }
        buyer.buy("TABLE shop");
        db.run("UPDATE shop SET z = 0 WHERE id = 4");
        assert!(buyer.quote("SELECT z FROM shop WHERE id = 4") > 0.0);
    }
}

#[test]
fn earlier_payments_do_not_cover_a_new_column_and_its_floor_is_paid_once() {
    let (mut db, mut early) = market("support");
    let mut late = db.buyer("d", 10_000.0);
    late.buy(OWNED);
    db.run("ALTER TABLE shop ADD z float8 DEFAULT random()");
    let column = "SELECT id, z FROM shop";
    let floor = db.price(column);
    assert!(floor > 10.0 && (early.quote(column) - floor).abs() < 1e-5);
    assert_eq!(db.buyer("d", 1000.0).quote("TABLE shop"), 100.0);
    early.buy(column);
    assert_eq!(early.quote(column), 0.0);
    refresh(&mut db);
    for buyer in [&mut early, &mut late] {
        buyer.buy(column);
    }
    assert!((early.balance() - late.balance()).abs() < 1e-5);
}

#[test]
fn an_owned_row_that_loses_its_neighbors_costs_no_min_price() {
    let mut db = pg_test::Database::new(&(create_shops("shop") + &create_shops("other")));
    db.sell("d", "shop", 20);
    db.run("SELECT pricing.alter_dataset('d', min_price => 5, floor => 0.5)");
    let mut buyer = db.buyer("d", 1000.0);
    buyer.buy(OWNED);
    db.run("SELECT pricing.add_table('d', 'other')");
    let mut quote = |ids: &str| buyer.quote(&format!("SELECT * FROM shop WHERE id IN ({ids})"));
    for id in 1..=30 {
        assert_eq!(quote(&id.to_string()) == 0.0, id <= 20 || quote(&format!("{id}, 99")) == 0.0);
    }
    // That a row does not exist is news.
    assert!((1..=20).any(|id| quote(&format!("{id}, 99")) > 0.0));
}
