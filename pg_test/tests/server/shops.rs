//! A market in which a buyer owns some rows, for the tests of what sellers do to their tables.

use pg_test::{Database, Session};

/// Under each, a row that was paid for is free while it stays as it is, and costs again once it
/// has changed.
pub const TERMS: [&str; 6] = ["support", "view", "bundle", "provenance", "tuple", "values"];

/// The rows that [`market`] has the buyer own.
pub const OWNED: &str = "SELECT id, city, rent FROM shop WHERE id <= 20";

pub fn create_shops(table: &str) -> String {
    format!(
        "CREATE TABLE {table} (id int PRIMARY KEY, city varchar(10), rent int);
         INSERT INTO {table} SELECT n, 'city' || n % 7, 900 + n * 37 % 500 FROM generate_series(1, 30) n;"
    )
}

/// Puts tables with a column `id` on sale as dataset `d`.
pub fn sell(db: &mut Session, terms: &str, tables: &str) {
    db.run(&format!("SELECT pricing.create_dataset('d', '{{{tables}}}')"));
    tables.split(',').for_each(|table| set_terms(db, terms, table));
    db.run(match terms {
        "support" => "SELECT pricing.use_support_pricing('d', 100, support_size => 600, seed => 1)",
        "view" => "SELECT pricing.use_view_pricing('d')",
        "bundle" => "SELECT pricing.use_view_pricing('d', 'bundle')",
        "provenance" => "SELECT pricing.use_provenance_pricing('d')",
        "tuple" => "SELECT pricing.use_tuple_pricing('d')",
        _ => "SELECT pricing.use_tuple_pricing('d', versions => 'values')",
    });
    db.run("SELECT pricing.alter_dataset('d', min_price => 0, floor => 0.5)");
}

/// Gives a table its view prices, or a key if it has no index.
pub fn set_terms(db: &mut Session, terms: &str, table: &str) {
    match terms {
        "support" => {}
        "view" | "bundle" => db.run(&format!("SELECT pricing.set_view_price('{table}', '{{id}}', 1, update_price => 1)")),
        _ => db.run(&format!(
            "SELECT pricing.set_row_key('{table}', '{{id}}') WHERE NOT EXISTS (SELECT FROM pg_index WHERE indrelid = '{table}'::regclass)"
        )),
    }
}

/// Sells the tables that `setup` creates, and returns the session of a buyer of [`OWNED`].
pub fn market_of(terms: &str, setup: &str, tables: &str) -> (Database, Session) {
    // A failed assertion need not name them.
    println!("under {terms}");
    let mut db = Database::new(setup);
    sell(&mut db, terms, tables);
    let mut buyer = db.buyer("d", 10_000.0);
    assert!(buyer.quote(OWNED) > 0.0);
    buyer.buy(OWNED);
    db.notices();
    (db, buyer)
}

pub fn market(terms: &str) -> (Database, Session) {
    market_of(terms, &create_shops("shop"), "shop")
}

pub fn refresh(db: &mut Session) {
    db.run("SELECT pricing.refresh_dataset('d')");
}

/// The buyer owns all of [`OWNED`] but the `changed` rows, and none of the other rows.
#[track_caller]
pub fn assert_owns_all_but(buyer: &mut Session, changed: &[i32]) {
    let kept = format!(
        "{OWNED} AND id NOT IN (0{})",
        changed.iter().fold(String::new(), |list, id| format!("{list}, {id}"))
    );
    assert_eq!(buyer.quote(&kept), 0.0);
    for id in changed.iter().chain(&[25]) {
        assert!(
            buyer.quote(&format!("SELECT id, city, rent FROM shop WHERE id = {id}")) > 0.0,
            "row {id} is free"
        );
    }
}

#[track_caller]
pub fn assert_told(db: &mut Session, words: &str) {
    let notices = db.notices();
    assert!(notices.iter().any(|notice| notice.contains(words)), "{notices:?}");
}
