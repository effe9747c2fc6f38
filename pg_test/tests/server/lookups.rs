//! Under support pricing, the ceiling of a query that picks its rows by a key.

use pg_test::{Database, Session};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{assert_enough, seeds};

const FORMULAS: [&str; 4] = ["coverage", "entropy_gain", "shannon_entropy", "q_entropy"];

/// Shops with two keys, and stock whose key is all that a neighbor can change.
fn shops(rows: usize, options: &str) -> Database {
    Database::new(&format!(
        "CREATE TABLE shop (id int PRIMARY KEY, code text UNIQUE, city int, rent int);
         CREATE TABLE stock (shop int, item int, PRIMARY KEY (shop, item));
         INSERT INTO shop SELECT n, 'c' || n, n % 3, n * 7 % 11 + 1 FROM generate_series(1, {rows}) n;
         INSERT INTO stock SELECT n / 2, n % 5 FROM generate_series(2, {rows}) n;
         SELECT pricing.create_dataset('d', '{{shop,stock}}');
         SELECT pricing.use_support_pricing('d', 100, {options});
         SELECT pricing.alter_dataset('d', floor => 0, quotes => 'ceiling')"
    ))
}

fn prices_of_each_shop(session: &mut Session, function: &str) -> Vec<f64> {
    let prices = session.lines(&format!(
        "SELECT DISTINCT pricing.{function}('SELECT rent FROM shop WHERE id = ' || n)
         FROM generate_series(0, 101) n ORDER BY 1"
    ));
    prices.iter().map(|price| price.parse().unwrap()).collect()
}

#[test]
fn every_key_has_the_ceiling_of_the_dearest() {
    let mut db = shops(100, "support_size => 120, swap_ratio => 0, seed => 1");
    let mut buyer = db.buyer("d", 5.0);
    let exact = prices_of_each_shop(&mut db, "price_query");
    let dearest = [exact[exact.len() - 1]];
    assert!(dearest[0] < db.price("SELECT rent FROM shop") / 5.0);
    assert_eq!(prices_of_each_shop(&mut buyer, "price_query"), dearest);
    // Five buy a row, and what the buyer then owns does not show in the ceilings of the others.
    (1..=3).for_each(|id| _ = buyer.buy(&format!("SELECT rent FROM shop WHERE id = {id}")));
    assert_eq!(prices_of_each_shop(&mut buyer, "quote").len(), 1);
    let parts = "SELECT item, amount::float8 FROM pricing.explain_price('SELECT rent FROM shop WHERE id = 7') LIMIT 1";
    assert!(buyer.value(parts).starts_with("at most, for as many rows as the key allows|"));
}

#[test]
fn what_no_key_bounds_keeps_the_ceiling_of_its_columns() {
    let mut db = shops(100, "support_size => 400, seed => 1");
    let mut buyer = db.buyer("d", 1.0);
    let columns = db.price("SELECT id, rent FROM shop");
    for rest in [
        "WHERE id > 98",
        "WHERE id = 1 OR rent = 1",
        "ORDER BY rent LIMIT 1",
        "WHERE id = 1 AND rent < (SELECT max(rent) FROM shop)",
        // Any row could make these fail.
        "WHERE 1 / rent > 0 AND id = 1",
        "s, LATERAL (SELECT 1 / s.rent AS x) l WHERE x > 0 AND id = 1",
    ] {
        assert_eq!(buyer.price(&format!("SELECT rent FROM shop {rest}")), columns, "{rest}");
    }
    assert!(buyer.price("SELECT 1 / rent FROM shop WHERE id = 1") < columns / 5.0);

    let mut db = shops(4, "support_size => 10, sampling => 'uniform', seed => 1");
    let mut buyer = db.buyer("d", 1.0);
    assert_eq!(buyer.price("SELECT * FROM shop WHERE id = 1"), buyer.price("TABLE shop"));
}

#[test]
fn a_lookup_that_is_sold_at_its_ceiling_does_not_buy_the_columns() {
    for formula in FORMULAS {
        let mut db = shops(40, &format!("'{formula}', 200, seed => 1"));
        let name = db.name.clone();
        db.run(&format!("ALTER DATABASE {name} SET pricing.max_rerun_rows = 1"));
        let mut buyer = db.buyer("d", 100.0);
        let query = "WITH RECURSIVE r (n) AS (SELECT rent::float8 FROM shop WHERE id = 3 UNION SELECT 1 FROM r) TABLE r";
        let (ceiling, column) = (buyer.quote(query), buyer.quote("SELECT rent FROM shop"));
        buyer.buy(query);
        assert!(ceiling < column && (buyer.balance() - 100.0 + ceiling).abs() < 1e-9, "{formula}");
        assert!(buyer.quote("SELECT rent FROM shop") > column - 2e-6, "{formula}");
    }
}

fn lookup(random: &mut ChaCha8Rng) -> String {
    let shapes = [
        "SELECT rent FROM shop WHERE id = A",
        "SELECT * FROM shop WHERE id IN (A, B)",
        "SELECT id, city FROM shop WHERE code = 'cA'",
        "SELECT sum(rent * city) FROM shop WHERE id BETWEEN A AND B AND rent > 2",
        "SELECT 6 / (rent - 3) FROM shop WHERE id = A AND city IS NOT NULL",
        "SELECT x.rent, y.city FROM shop x, shop y WHERE x.id = A AND y.code = 'cB'",
        "SELECT rent FROM shop WHERE id = A EXCEPT SELECT rent FROM shop WHERE id = B",
        "SELECT NOT EXISTS (SELECT FROM stock WHERE shop = A AND item IN (1, 2))",
        "SELECT city, item FROM shop JOIN stock ON shop = id WHERE id = A",
    ];
    let [a, b] = [(); 2].map(|()| random.random_range(0..=13));
    let word = |word: &str| match word.trim_matches(['(', ')', ',', '\'']) {
        "A" | "cA" => word.replace('A', &a.to_string()),
        "B" | "cB" => word.replace('B', &b.to_string()),
        _ => word.to_owned(),
    };
    shapes.choose(random).unwrap().split(' ').map(word).collect::<Vec<_>>().join(" ")
}

fn change(random: &mut ChaCha8Rng, step: usize) -> String {
    let id = random.random_range(1..=12);
    match random.random_range(0..6) {
        0 => format!("DELETE FROM shop WHERE id > 3 AND id % 3 = {id} % 3"),
        1 => format!("UPDATE shop SET rent = rent + 1, city = 1 WHERE id <= {id}"),
        2 => format!("UPDATE shop SET code = 'new{step}' WHERE id = {id}"),
        3 => format!("INSERT INTO shop VALUES ({id}, NULL, 0, 3) ON CONFLICT DO NOTHING"),
        4 => format!("INSERT INTO stock VALUES ({id}, 1) ON CONFLICT DO NOTHING"),
        _ => "SELECT pricing.refresh_dataset('d')".into(),
    }
}

#[test]
fn no_lookup_costs_more_than_its_ceiling_with_any_history_or_change() {
    let mut lowered = 0;
    for seed in seeds(0..8) {
        let (mut random, formula) = (ChaCha8Rng::seed_from_u64(seed), FORMULAS[seed as usize % 4]);
        // With few neighbors a row has one or none, and with many the rows share theirs.
        let size = [16, 150][seed as usize / 4 % 2];
        let mut db = shops(12, &format!("'{formula}', {size}, seed => {seed}"));
        if formula == "coverage" {
            db.run("SELECT pricing.set_price_point('d', 'SELECT * FROM shop WHERE id < 5', 40)");
        }
        let mut buyer = db.buyer("d", 10_000.0);
        let quotes = |db: &mut Session, kind: &str| {
            db.run(&format!("SELECT pricing.alter_dataset('d', quotes => '{kind}')"));
        };
        for step in 0..24 {
            if step > 6 && random.random_bool(0.4) {
                db.run(&change(&mut random, step));
            }
            let query = lookup(&mut random);
            let ceilings = [buyer.price(&query), buyer.quote(&query)];
            lowered +=
                usize::from(ceilings[0] < buyer.price(&query.replace("WHERE", "WHERE true OR")));
            quotes(&mut db, "exact");
            let both =
                format!("SELECT pricing.price_query($${query}$$), pricing.quote($${query}$$)");
            match buyer.try_rows(&both) {
                Ok(rows) => {
                    let exact = rows[0].iter().flatten().map(|price| price.parse::<f64>().unwrap());
                    assert!(
                        exact.zip(ceilings).all(|(exact, ceiling)| exact <= ceiling),
                        "seed {seed}, step {step}: {query}: {rows:?} is above {ceilings:?}"
                    );
                }
                Err(error) => assert_eq!(error.code().code(), "22012", "{query}: {error}"),
            }
            quotes(&mut db, "ceiling");
            if random.random_bool(0.3) {
                buyer.buy(&query);
            }
        }
    }
    assert_enough(lowered, 100, "ceilings that a key lowered");
}
