//! What was deleted from a table is nowhere in the catalog after a refresh.

use pg_test::Session;

use crate::shops::*;

const SECRET: &str = "s3cret";
const RENT: f64 = 7_654_321.0;

/// The tables of the catalog, its statistics included, that have one of the two values of row 5.
fn holders(db: &mut Session) -> Vec<String> {
    let hex =
        |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().concat();
    let forms = format!("{SECRET}|{RENT}|{}|{}", hex(SECRET.as_bytes()), hex(&RENT.to_le_bytes()));
    let mut tables = db.lines("SELECT oid::regclass FROM pg_class WHERE relnamespace = 'pricing'::regnamespace AND relkind = 'r' ORDER BY relname");
    tables.push("(SELECT * FROM pg_stats WHERE schemaname = 'pricing')".into());
    tables.retain(|table| {
        db.holds(&format!("EXISTS (SELECT FROM {table} r WHERE r::text ~ '{forms}')"))
    });
    tables
}

fn setup() -> String {
    create_shops("shop")
        + &create_shops("other")
        + &format!("UPDATE shop SET city = '{SECRET}', rent = {RENT} WHERE id = 5")
}

#[test]
fn deleted_values_are_only_in_sold_answers_which_the_seller_can_discard() {
    for erasure in [
        "DELETE FROM shop WHERE id = 5",
        "UPDATE shop SET city = NULL, rent = NULL WHERE id = 5",
        "TRUNCATE shop",
        "DROP TABLE shop",
        "SELECT pricing.remove_table('d', 'shop')",
        "CREATE TABLE fresh AS SELECT * FROM shop WHERE id <> 5; DROP TABLE shop; ALTER TABLE fresh RENAME TO shop",
    ] {
        for terms in ["support", "view", "provenance", "tuple"] {
            println!("{erasure}");
            let (mut db, mut buyer) = market_of(terms, &setup(), "shop,other");
            // It costs nothing, and has the row all the same.
            let repeat = buyer.buy(OWNED);
            db.run("SELECT pricing.build_join_graph('d'), pricing.set_coupon_dimensions('shop', '{rent}')");
            assert!(holders(&mut db).contains(&"pricing.sample_column".into()));
            db.run(erasure);
            refresh(&mut db);
            assert_eq!(holders(&mut db), ["pricing.answer_chunk"]);
            buyer.fails("42501", "SELECT pricing.discard_sold_answers('d')");
            assert_eq!(
                db.value("SELECT pricing.discard_sold_answers('d', now() - interval '1 day')"),
                "0"
            );
            assert_eq!(db.value("SELECT pricing.discard_sold_answers('d')"), "2");
            assert_eq!(holders(&mut db), [""; 0]);
            buyer.fails("55000", &format!("SELECT pricing.answer_json({repeat})"));
        }
    }
}

#[test]
fn erasing_a_row_charges_nobody_for_the_others() {
    let (mut db, mut buyer) = market_of("support", &setup(), "shop");
    assert!(holders(&mut db).contains(&"pricing.support_row_1".into()));
    db.run("DELETE FROM shop WHERE id = 5");
    refresh(&mut db);
    assert_owns_all_but(&mut buyer, &[]);
    assert_eq!(db.price("TABLE shop"), 100.0);
    assert_eq!(db.value("SELECT count(*) FROM pricing.neighbors('d')"), "600");
}

#[test]
fn uniform_databases_lose_a_deleted_row_too() {
    let (mut db, _) = market_of("support", &setup(), "shop,other");
    db.run("SELECT pricing.use_support_pricing('d', 100, support_size => 5, sampling => 'uniform', reset_history => true), pricing.discard_sold_answers('d')");
    assert!(holders(&mut db).contains(&"pricing.support_row_1".into()));
    db.run("DROP TABLE shop");
    refresh(&mut db);
    assert_eq!(holders(&mut db), [""; 0]);
}
