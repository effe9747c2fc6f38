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
    let error = own.fails("42501", "SELECT pricing.drop_dataset('d')");
    assert!(error.hint().unwrap().contains("is now \"d (1)\""));
    own.run(&create_shops("other"));
    refresh(&mut own);
    assert_told(&mut own, "is taken to mean \"d (1)\"");
    assert_eq!(own.value("SELECT name, tables FROM pricing.datasets"), "d (1)|{other}");
}

/// The commands that replace a table with the answer to a query.
fn replacing(table: &str, query: &str) -> String {
    format!(
        "CREATE TABLE fresh AS {query}; DROP TABLE {table}; ALTER TABLE fresh RENAME TO {table};"
    )
}

const ROW_TERMS: [&str; 3] = ["provenance", "tuple", "values"];

#[test]
fn a_successor_can_be_given_the_price_and_the_key_that_it_lacks() {
    let setup = create_shops("shop") + "ALTER TABLE shop ADD fee int DEFAULT 2";
    for terms in ROW_TERMS {
        for call in
            ["refresh_dataset('d')", "add_table('d', 'shop')", "create_dataset('d', '{shop}')"]
        {
            let (mut db, mut buyer) = market_of(terms, &setup, "shop");
            db.run("SELECT pricing.set_row_price('shop', 'fee')");
            db.run(&replacing("shop", "SELECT id, city, rent FROM shop"));
            db.run(&format!("ALTER TABLE shop ADD PRIMARY KEY (id); SELECT pricing.{call}"));
            assert_told(&mut db, "price");
            buyer.fails("55000", "SELECT pricing.buy('TABLE shop')");
            db.run("UPDATE shop SET rent = 1 WHERE id = 3; SELECT pricing.set_row_price('shop', 'rent')");
            assert_owns_all_but(&mut buyer, &[3]);
            db.run("UPDATE shop SET rent = 1 WHERE id = 4");
            assert_owns_all_but(&mut buyer, &[3, 4]);
        }
        let (mut db, mut buyer) = market_of(terms, &setup, "shop");
        db.run("SELECT pricing.set_row_price('shop', 'fee')");
        db.run(&replacing("shop", "SELECT id AS code, city, rent FROM shop"));
        refresh(&mut db);
        assert_told(&mut db, "has no primary key");
        db.run("SELECT pricing.set_row_price('shop', '1'); SELECT pricing.set_row_key('shop', '{code}')");
        assert_eq!(buyer.quote("TABLE shop"), 10.0);
    }
}

#[test]
fn a_successor_can_be_rid_of_a_domain_that_does_not_suit_it() {
    let (mut db, mut buyer) = market("support");
    db.run("SELECT pricing.set_domain('shop', 'city', '{city1,city2}')");
    db.run(&replacing("shop", "SELECT id, id % 7 AS city, rent FROM shop"));
    refresh(&mut db);
    assert_told(&mut db, "no longer suits its type");
    buyer.fails("55000", "SELECT pricing.buy('TABLE shop')");
    db.run("SELECT pricing.drop_domain('shop', 'city')");
    refresh(&mut db);
    assert_eq!(db.price("TABLE shop"), 100.0);
}

#[test]
fn a_bad_successor_does_not_hold_up_the_good_ones() {
    for terms in ROW_TERMS {
        let (mut db, mut buyer) = two_tables(terms);
        buyer.buy("TABLE other");
        db.run(&replacing("other", "TABLE other UNION ALL SELECT 5, 'twin', 1"));
        db.run(&replacing("shop", "TABLE shop"));
        refresh(&mut db);
        assert_told(&mut db, "public.other could not be refreshed: several rows have the key");
        assert_owns_all_but(&mut buyer, &[]);
        buyer.fails("55000", "SELECT pricing.buy('TABLE other')");
        db.fails("22023", "SELECT pricing.refresh_dataset('d')");
        db.run("DELETE FROM other WHERE city = 'twin'; UPDATE other SET rent = 1 WHERE id = 3");
        refresh(&mut db);
        assert_eq!(buyer.quote("TABLE other"), 1.0);
    }
}

#[test]
fn a_price_in_create_dataset_voids_no_history_of_another_model() {
    for terms in TERMS.into_iter().filter(|terms| *terms != "support") {
        let (mut db, mut buyer) = market(terms);
        db.run(&format!("DROP TABLE shop; {}", create_shops("shop")));
        db.run("SELECT pricing.create_dataset('d', '{shop}', 60)");
        assert_told(&mut db, "the price is not used");
        assert_owns_all_but(&mut buyer, &[]);
    }
}

#[test]
fn a_stray_key_in_a_successor_charges_for_no_other_row() {
    for stray in ["NULL", "28"] {
        let (mut db, mut buyer) = market("support");
        db.run(&replacing("shop", &format!("TABLE shop UNION ALL SELECT {stray}, 'stray', 1")));
        for write in [
            "",
            "UPDATE shop SET rent = 2 WHERE city = 'stray'",
            "DELETE FROM shop WHERE city = 'stray'",
        ] {
            db.run(write);
            refresh(&mut db);
            assert_owns_all_but(&mut buyer, &[]);
        }
    }
}

#[test]
fn add_table_hands_over_a_dataset_whose_tables_are_gone() {
    let mut db = Database::new("");
    let (seller, heir) = (db.role("seller"), db.role("heir"));
    let mut own = db.connect(&seller);
    own.run(&create_shops("shop"));
    sell(&mut own, "tuple", "shop");
    let mut buyer = db.buyer("d", 1000.0);
    buyer.buy(OWNED);
    own.run(&replacing("shop", "TABLE shop"));
    db.run(&format!("REASSIGN OWNED BY {seller} TO {heir}"));
    for role in [&seller, &heir] {
        db.connect(role).fails("42501", "SELECT pricing.add_table('d', 'shop')");
    }
    db.run("SELECT pricing.add_table('d', 'shop')");
    refresh(&mut db.connect(&heir));
    assert_owns_all_but(&mut buyer, &[]);
}

#[test]
fn a_seller_is_warned_of_a_load_that_has_buyers_pay_again() {
    for terms in TERMS {
        let (mut db, _) = market(terms);
        db.run(&replacing("shop", "SELECT id, city, rent + 1 AS rent FROM shop"));
        refresh(&mut db);
        assert_told(&mut db, "most rows of public.shop have changed");
        db.run("ALTER TABLE shop ALTER city TYPE text USING upper(city)");
        assert_told(&mut db, "most rows of public.shop have changed");
        db.run(&replacing("shop", "SELECT id, city FROM shop"));
        refresh(&mut db);
        assert_told(&mut db, "lacks columns that it had: rent");
    }
    let (mut db, _) = two_tables("support");
    for (change, words) in [
        ("UPDATE shop SET rent = rent + 1", "most rows of public.shop"),
        ("UPDATE shop SET rent = id; ALTER TABLE shop ADD z int", "most rows of public.shop"),
        ("SELECT pricing.remove_table('d', 'other')", "now share its price of 100"),
    ] {
        db.run(change);
        refresh(&mut db);
        assert_told(&mut db, words);
    }
    db.run("DELETE FROM shop WHERE id = 11; UPDATE shop SET rent = 1 WHERE id = 12");
    refresh(&mut db);
    assert_eq!(db.notices(), [""; 0]);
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
fn a_purchase_holds_up_no_load_of_a_table_that_it_does_not_read() {
    for terms in TERMS {
        let (mut db, mut buyer) = two_tables(terms);
        let mut analyst = db.analyst("d", 1000.0);
        for session in [&mut *db, &mut buyer, &mut analyst] {
            session.run("SET lock_timeout = '20s'");
        }
        buyer.run("BEGIN");
        buyer.buy("TABLE shop");
        db.run("BEGIN; DROP TABLE other");
        buyer.run("COMMIT");
        assert_eq!(buyer.quote("TABLE shop"), 0.0);
        buyer.buy(OWNED);
        assert_eq!(analyst.lines("TABLE shop").len(), 30);
        db.run("DROP TABLE shop; COMMIT");
    }
}

#[test]
fn a_purchase_that_needs_a_table_being_loaded_gives_way_to_the_loader() {
    let entropy = "SELECT pricing.use_support_pricing('d', 100, 'shannon_entropy', 100, reset_history => true)";
    let foreign_key = "ALTER TABLE shop ADD FOREIGN KEY (id) REFERENCES other";
    for (tie, is_plain) in [(entropy, false), (entropy, true), (foreign_key, false)] {
        let (mut db, buyer) = two_tables("support");
        let mut buyer = if is_plain { db.analyst("d", 1000.0) } else { buyer };
        let purchase = if is_plain { "TABLE shop" } else { "SELECT pricing.buy('TABLE shop')" };
        let pid = buyer.value("SELECT pg_backend_pid()");
        let holds_shop = format!(
            "EXISTS (SELECT FROM pg_locks WHERE pid = {pid} AND relation = 'shop'::regclass)"
        );
        // A buyer who waited in the queue would look for a deadlock too early to find it.
        db.run(&format!("{tie}; SET deadlock_timeout = '500ms'"));
        for end in ["COMMIT", "DROP TABLE other, shop; COMMIT"] {
            db.run("BEGIN; LOCK other");
            std::thread::scope(|scope| {
                let outcome = scope.spawn(|| buyer.try_rows(purchase).err());
                db.wait_until(&holds_shop);
                db.run(end);
                let state = outcome.join().unwrap().map(|error| error.code().code().to_owned());
                assert_eq!(state.as_deref(), (end != "COMMIT").then_some("40001"));
            });
        }
    }
}

#[test]
fn ddl_under_an_old_snapshot_follows_a_refresh_that_it_cannot_see() {
    for terms in TERMS {
        for level in ["REPEATABLE READ", "SERIALIZABLE"] {
            let (mut db, mut buyer) = market(terms);
            let mut loader = db.connect("postgres");
            db.run("CREATE TABLE seen (n int); SELECT pricing.build_join_graph('d')");
            for ddl in ["ALTER TABLE shop ADD z int", "ALTER TABLE shop DROP z", "DROP TABLE shop"]
            {
                loader.run(&format!("BEGIN ISOLATION LEVEL {level}; TABLE seen"));
                db.run("INSERT INTO seen VALUES (1); UPDATE shop SET rent = rent + 1 WHERE id = 3");
                db.run("DROP TABLE IF EXISTS feed; CREATE TABLE feed AS TABLE shop");
                refresh(&mut db);
                loader.run(ddl);
                assert_eq!(loader.value("SELECT count(*) FROM seen"), "0");
                loader.run("COMMIT; TRUNCATE seen");
            }
            buyer.run(&format!("BEGIN ISOLATION LEVEL {level}; SELECT 1"));
            db.run("ALTER TABLE feed RENAME TO shop");
            refresh(&mut db);
            buyer.fails("40001", "SELECT pricing.quote('TABLE shop')");
            buyer.run("ROLLBACK");
            assert_owns_all_but(&mut buyer, &[3]);
        }
    }
}

#[test]
fn ddl_under_an_old_snapshot_follows_other_ddl_and_a_refresh_must_start_over() {
    for terms in TERMS {
        let (mut db, mut buyer) = market(terms);
        let mut loader = db.connect("postgres");
        for (ty, then) in [("bigint", "SELECT pricing.refresh_dataset('d')"), ("numeric", "")] {
            loader.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
            db.run(&format!("ALTER TABLE shop ALTER rent TYPE {ty}"));
            loader.run("ALTER TABLE shop ALTER city TYPE text");
            if !then.is_empty() {
                loader.fails("40001", then);
            }
            loader.run("COMMIT");
            assert_owns_all_but(&mut buyer, &[]);
        }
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
