//! Tables that are dropped, replaced, added and removed, and materialized views.

use pg_test::Database;

use crate::BOOKS_BALANCE;
use crate::shops::*;

fn two_tables(terms: &str) -> (Database, pg_test::Session) {
    market_of(terms, &(create_shops("shop") + &create_shops("other")), "shop,other")
}

#[test]
fn a_replaced_table_costs_only_the_rows_that_differ() {
    for terms in TERMS {
        let (mut db, mut buyer) = market(terms);
        db.run(
            "CREATE TABLE fresh (LIKE shop INCLUDING ALL); INSERT INTO fresh TABLE shop; UPDATE fresh SET rent = 1 WHERE id = 3;
             ALTER TABLE shop RENAME TO backup; ALTER TABLE fresh RENAME TO shop",
        );
        refresh(&mut db);
        assert_told(&mut db, "sells public.backup, and not the new public.shop");
        db.run("DROP TABLE backup");
        assert_told(&mut db, "was on sale in dataset \"d\"");
        assert_eq!(
            db.value("SELECT tables, missing_tables FROM pricing.datasets"),
            "{}|{public.shop}"
        );
        buyer.fails("42501", "SELECT pricing.quote('TABLE shop')");
        refresh(&mut db);
        assert_owns_all_but(&mut buyer, &[3]);

        // Without a key, in wider types and in another order.
        db.run(
            "CREATE TABLE feed AS TABLE shop; DROP TABLE shop; UPDATE feed SET city = 'x' WHERE id = 4;
             CREATE TABLE shop AS SELECT rent::float8, 'new' AS note, city::text, id::bigint FROM feed",
        );
        refresh(&mut db);
        assert_owns_all_but(&mut buyer, &[3, 4]);
        assert!(db.holds(BOOKS_BALANCE));
    }
}

#[test]
fn a_successor_has_the_prices_and_domains_of_its_place() {
    let replace = "CREATE TABLE feed AS TABLE shop; DROP TABLE shop; CREATE TABLE shop AS SELECT rent, city, id FROM feed;
                   SELECT pricing.refresh_dataset('d')";
    let query = "SELECT id, rent FROM shop";
    for (terms, setting) in [
        ("support", "set_price_point('d', 'SELECT id, rent FROM shop', 70)"),
        ("view", "set_view_price('shop', '{id}', 9, '{7}')"),
        ("tuple", "set_row_price('shop', 'rent / 100')"),
    ] {
        let (mut db, _) = market(terms);
        db.run(&format!(
            "SELECT pricing.{setting}, pricing.set_domain_range('shop', 'rent', '0', '5000')"
        ));
        let price = db.price(query);
        db.run(replace);
        assert_eq!(db.price(query), price);
        assert_eq!(
            db.value("SELECT relation, attribute, high FROM pricing.domains"),
            "shop|rent|5000"
        );
    }
}

#[test]
fn coupons_outlast_their_table() {
    let mut db = Database::new(&create_shops("shop"));
    db.sell_by("tuple", "d", "shop", ", 'coupons'");
    let mut buyer = db.buyer("d", 100.0);
    let held = buyer.buy("TABLE shop");
    db.run("CREATE TABLE feed AS TABLE shop; UPDATE feed SET rent = 0 WHERE id = 3; DROP TABLE shop; ALTER TABLE feed RENAME TO shop");
    refresh(&mut db);
    let latest = buyer.buy("TABLE shop");
    let refund = format!(
        "SELECT pricing.refund(pricing.match_coupons(ARRAY(SELECT pricing.coupons({held})), ARRAY(SELECT pricing.coupons({latest}))))"
    );
    assert_eq!(buyer.number(&refund), 29.0);
}

#[test]
fn a_successor_that_is_loaded_late_waits_for_a_refresh() {
    for terms in TERMS {
        let (mut db, mut buyer) = market(terms);
        db.run("CREATE TABLE feed AS TABLE shop; DROP TABLE shop; CREATE TABLE shop (id bigint PRIMARY KEY, city text, rent int)");
        refresh(&mut db);
        db.run("INSERT INTO shop TABLE feed");
        buyer.fails("55000", "SELECT pricing.buy('TABLE shop')");
        refresh(&mut db);
        assert_owns_all_but(&mut buyer, &[]);
    }
}

#[test]
fn only_a_table_of_the_sellers_is_taken_up() {
    let mut db = Database::new("");
    let (seller, stranger) = (db.role("seller"), db.role("stranger"));
    let (mut own, mut other) = (db.connect(&seller), db.connect(&stranger));
    own.run(&(create_shops("shop") + &create_shops("other")));
    sell(&mut own, "tuple", "shop,other");
    own.run("DROP TABLE shop");
    other.run(&create_shops("shop"));
    for session in [&mut own, &mut db] {
        refresh(session);
        assert_told(session, "cannot take up the successor of public.shop");
    }
    other.fails("42501", "SELECT pricing.add_table('d', 'shop')");
    other.fails("42501", "SELECT pricing.remove_table('d', 'other')");
    db.fails("22023", "SELECT pricing.add_table('d', 'shop')");

    // The name is free once all tables are gone, and the buyers stay with the seller.
    own.run(&format!("SELECT pricing.allow('d', '{stranger}'); DROP TABLE other"));
    other.fails("42501", "SELECT pricing.refresh_dataset('d')");
    other.run("SELECT pricing.create_dataset('d', '{shop}')");
    assert_eq!(other.value("SELECT buyers FROM pricing.datasets WHERE name = 'd'"), "{}");
    assert_eq!(own.lines("SELECT name FROM pricing.datasets"), ["d (1)"]);
}

#[test]
fn a_script_that_starts_over_gets_its_buyers_back() {
    for terms in TERMS {
        let (mut db, mut buyer) = market(terms);
        db.run(&format!("DROP TABLE shop; {}", create_shops("shop")));
        sell(&mut db, terms, "shop");
        assert_owns_all_but(&mut buyer, &[]);

        db.run(&format!("DROP TABLE shop; {}", create_shops("unrelated")));
        db.notices();
        sell(&mut db, terms, "unrelated");
        assert_told(&mut db, "1 buyer loses what they own");
        buyer.fails("42501", "SELECT pricing.quote('TABLE unrelated')");
    }
}

#[test]
fn tables_are_added_removed_and_put_back_with_history() {
    for terms in TERMS {
        let (mut db, mut buyer) = market(terms);
        db.run(&create_shops("more"));
        db.run("SELECT pricing.add_table('d', 'more')");
        set_terms(&mut db, terms, "more");
        assert_owns_all_but(&mut buyer, &[]);
        assert!(buyer.quote("TABLE more") > 0.0);
        buyer.buy("TABLE more");

        db.run("SELECT pricing.remove_table('d', 'shop'); UPDATE shop SET rent = 1 WHERE id = 3");
        refresh(&mut db);
        assert_eq!(
            db.value("SELECT count(*) FROM pg_trigger WHERE tgrelid = 'shop'::regclass"),
            "0"
        );
        buyer.fails("42501", "SELECT pricing.quote('TABLE shop')");
        assert_eq!(buyer.quote("TABLE more"), 0.0);
        db.run("SELECT pricing.add_table('d', 'shop')");
        assert_owns_all_but(&mut buyer, &[3]);
        assert_eq!(buyer.quote("TABLE more"), 0.0);

        db.notices();
        db.run("SELECT pricing.drop_dataset('d')");
        assert_told(&mut db, "1 buyer loses what they own of dataset \"d\"");
        assert!(db.holds(
            "NOT EXISTS (SELECT FROM pg_inherits WHERE inhparent = 'pricing.support_row'::regclass)"
        ));
    }
}

#[test]
fn an_added_table_shares_the_price_or_adds_its_own() {
    let (mut db, _) = market("support");
    db.run(&(create_shops("second") + &create_shops("third") + "CREATE VIEW plain AS TABLE shop"));
    db.run("SELECT pricing.add_table('d', 'second')");
    assert_eq!([db.price("TABLE shop"), db.price("TABLE second")], [50.0; 2]);
    db.run("SELECT pricing.add_table('d', 'third', 50)");
    assert_eq!(db.bundle_price(&["TABLE shop", "TABLE second", "TABLE third"]), 150.0);
    for call in [
        "add_table('d', 'third')",
        "add_table('d', 'plain')",
        "add_table('none', 'third')",
        "add_table('d', 0)",
        "add_table('d', 'third', -1)",
        "remove_table('d', 'plain')",
        "remove_table('d', 0)",
    ] {
        db.fails("22023", &format!("SELECT pricing.{call}"));
    }
}

#[test]
fn the_other_tables_stay_on_sale_while_one_is_gone_or_empty() {
    for terms in TERMS {
        let (mut db, mut buyer) = two_tables(terms);
        buyer.buy("TABLE other");
        db.run("CREATE TABLE feed AS TABLE shop; DROP TABLE shop");
        assert_eq!(buyer.quote("TABLE other"), 0.0);
        refresh(&mut db);
        assert_eq!(buyer.quote("TABLE other"), 0.0);
        db.run("CREATE TABLE shop AS TABLE feed; ALTER TABLE shop ADD PRIMARY KEY (id)");
        refresh(&mut db);
        assert_owns_all_but(&mut buyer, &[]);

        db.run("TRUNCATE shop");
        refresh(&mut db);
        assert_eq!(buyer.quote("TABLE other"), 0.0);
        db.run("INSERT INTO shop TABLE feed");
        refresh(&mut db);
        assert_eq!(buyer.quote("TABLE other"), 0.0);
        assert_eq!(buyer.quote(OWNED) > 0.0, terms == "tuple");
    }
}

#[test]
fn a_table_that_goes_with_something_else_keeps_its_place() {
    let setup = "CREATE SCHEMA s; CREATE TABLE s.feed AS SELECT n AS id, 'city' || n % 7 AS city, n * 37 % 500 AS rent FROM generate_series(1, 30) n;
                 CREATE VIEW s.staged AS TABLE s.feed; CREATE MATERIALIZED VIEW shop AS TABLE s.staged; CREATE UNIQUE INDEX ON shop (id);";
    for terms in TERMS {
        let (mut db, mut buyer) = market_of(terms, setup, "shop");
        db.run(&format!("DROP SCHEMA s CASCADE; {setup} UPDATE s.feed SET rent = 1 WHERE id = 3; REFRESH MATERIALIZED VIEW shop"));
        refresh(&mut db);
        assert_owns_all_but(&mut buyer, &[3]);
    }
}

#[test]
fn a_purchase_waits_for_a_load_in_one_transaction() {
    for terms in TERMS {
        let (mut db, mut buyer) = market(terms);
        db.run(
            "BEGIN; CREATE TABLE feed AS TABLE shop; UPDATE feed SET rent = 1 WHERE id = 3; DROP TABLE shop;
             ALTER TABLE feed RENAME TO shop; SELECT pricing.refresh_dataset('d')",
        );
        let (before, pid) = (buyer.balance(), buyer.value("SELECT pg_backend_pid()"));
        std::thread::scope(|scope| {
            scope.spawn(|| buyer.buy(&format!("{OWNED} AND id <> 3")));
            db.wait_until(&format!("cardinality(pg_blocking_pids({pid})) > 0"));
            db.run("COMMIT");
        });
        assert_eq!(buyer.balance(), before);
        assert_owns_all_but(&mut buyer, &[3]);
    }
}

#[test]
fn a_materialized_view_is_bought_with_a_plain_select_while_a_place_is_vacant() {
    let setup = create_shops("other")
        + "CREATE MATERIALIZED VIEW shop AS TABLE other; CREATE TABLE gone AS TABLE other";
    let (mut db, _) = market_of("support", &setup, "shop,gone");
    let mut analyst = db.analyst("d", 1000.0);
    db.run("DROP TABLE gone");
    assert_eq!(analyst.lines("TABLE shop").len(), 30);
    assert_eq!(analyst.balance(), 950.0);
}

#[test]
fn a_drop_that_is_rolled_back_changes_nothing() {
    for terms in TERMS {
        let (mut db, mut buyer) = market(terms);
        db.run("BEGIN; DROP TABLE shop; ROLLBACK; CREATE VIEW user_of_it AS TABLE shop");
        db.fails("2BP01", "DROP TABLE shop");
        buyer.fails("42501", "DROP TABLE shop");
        assert_owns_all_but(&mut buyer, &[]);
    }
}

#[test]
fn a_materialized_view_is_sold_through_both_kinds_of_refresh() {
    let setup = create_shops("private")
        + "CREATE MATERIALIZED VIEW shop AS TABLE private; CREATE UNIQUE INDEX ON shop (id)";
    for terms in TERMS {
        let (mut db, mut buyer) = market_of(terms, &setup, "shop");
        buyer.fails("42501", "SELECT pricing.quote('TABLE private')");
        db.run("UPDATE private SET rent = 1 WHERE id = 3; REFRESH MATERIALIZED VIEW shop");
        assert_owns_all_but(&mut buyer, &[3]);
        refresh(&mut db);
        db.run(
            "UPDATE private SET rent = 2 WHERE id = 4; REFRESH MATERIALIZED VIEW CONCURRENTLY shop",
        );
        assert_owns_all_but(&mut buyer, &[3, 4]);
        db.run("REFRESH MATERIALIZED VIEW shop WITH NO DATA");
        buyer.fails("55000", "SELECT pricing.buy('TABLE shop')");
        db.run("REFRESH MATERIALIZED VIEW shop");
        refresh(&mut db);
        assert_owns_all_but(&mut buyer, &[3, 4]);
        db.run("REFRESH MATERIALIZED VIEW shop WITH NO DATA; DROP MATERIALIZED VIEW shop; CREATE VIEW part AS TABLE private");
        let error = db.fails("22023", "SELECT pricing.create_dataset('v', '{part}')");
        assert!(error.hint().unwrap().contains("CREATE MATERIALIZED VIEW"));
    }
}

#[test]
fn versions_by_value_make_an_identical_reload_free() {
    let (mut db, mut buyer) = market("tuple");
    let reload = "TRUNCATE shop; INSERT INTO shop TABLE feed; UPDATE shop SET rent = rent";
    db.run(&format!("CREATE TABLE feed AS TABLE shop; {reload}"));
    assert_eq!(buyer.quote(OWNED), 20.0);
    buyer.buy(OWNED);
    db.run(&format!("SELECT pricing.use_tuple_pricing('d', versions => 'values'); {reload}"));
    assert_eq!(db.value("SELECT versions FROM pricing.datasets"), "values");
    assert_owns_all_but(&mut buyer, &[]);
    db.run("SELECT pricing.use_tuple_pricing('d'); UPDATE shop SET rent = rent WHERE id = 3");
    assert_owns_all_but(&mut buyer, &[3]);
    db.fails("22023", "SELECT pricing.use_tuple_pricing('d', versions => 'other')");
}
