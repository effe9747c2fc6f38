//! Weights that are fitted to what buyers would pay.

use pg_test::database::literal;
use pg_test::{Database, Server, Session};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::seeds;

fn fit_call(demand: &[(impl AsRef<str>, f64)]) -> String {
    let (queries, valuations): (Vec<String>, Vec<String>) =
        demand.iter().map(|(query, most)| (literal(query.as_ref()), most.to_string())).unzip();
    format!(
        "SELECT pricing.fit_prices('d', ARRAY[{}]::text[], ARRAY[{}]::numeric[])",
        queries.join(", "),
        valuations.join(", ")
    )
}

/// What buyers pay who each buy if the list price is within their valuation.
fn revenue(db: &mut Session) -> f64 {
    db.number(
        "SELECT coalesce(sum(price) FILTER (WHERE price <= valuation), 0)
         FROM (SELECT valuation, pricing.price_query(query) AS price FROM pricing.valuations OFFSET 0) v",
    )
}

/// Returns the revenue, which must be the real one, at the same total.
#[track_caller]
fn fit(db: &mut Session, demand: &[(impl AsRef<str>, f64)]) -> f64 {
    let promised = db.number(&fit_call(demand));
    assert_eq!(promised, revenue(db));
    assert!(db.holds(
        "(SELECT sum(weight) FROM pricing.neighbors('d')) = (SELECT price FROM pricing.datasets)"
    ));
    promised
}

fn range(low: usize, high: usize) -> String {
    format!("SELECT * FROM t WHERE id > {low} AND id <= {high}")
}

/// With the default floor and minimum price.
fn thousand_rows() -> Database {
    let mut db = Database::new(
        "CREATE TABLE t AS SELECT n AS id, hashint4(n) & 255 AS a, hashint4(-n) & 15 AS b FROM generate_series(1, 1000) n;
         ALTER TABLE t ADD PRIMARY KEY (id)",
    );
    db.sell_by("support", "d", "t", ", 100, support_size => 500, seed => 1");
    db
}

fn weights(db: &mut Session) -> Vec<String> {
    db.lines("SELECT weight FROM pricing.neighbors('d') ORDER BY id")
}

/// All ways of dividing `total` among so many neighbors.
fn divisions(total: u32, neighbors: usize) -> Vec<Vec<u32>> {
    if neighbors == 1 {
        return vec![vec![total]];
    }
    let with_last = |last: u32| {
        divisions(total - last, neighbors - 1)
            .into_iter()
            .map(move |rest| [rest, vec![last]].concat())
    };
    (0..=total).flat_map(with_last).collect()
}

/// A few buyers must earn what the best weights do. Of more, it is enough to earn what the best
/// weights do from all whose valuation reaches some threshold.
#[test]
fn no_weights_earn_more_on_tiny_cases() {
    const NEIGHBORS: usize = 5;
    let mut db = Database::new(
        "CREATE TABLE t AS SELECT n AS id, n AS a FROM generate_series(1, 5) n; ALTER TABLE t ADD PRIMARY KEY (id)",
    );
    db.sell_by("support", "d", "t", ", 12, support_size => 5, swap_ratio => 0, seed => 1");
    db.run("SELECT pricing.alter_dataset('d', min_price => 0)");
    // In halves.
    let grid = divisions(24, NEIGHBORS);
    for seed in seeds(0..40) {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let mut query = |db: &mut Session| {
            let rows = random.random_range(1..31);
            let text = format!("SELECT * FROM t WHERE {rows} >> (id - 1) & 1 = 1");
            (db.conflicts(&text), text, 2 * random.random_range(1..12_u32))
        };
        db.run("BEGIN");
        let point = (seed % 3 == 0).then(|| query(&mut db));
        if let Some((_, text, halves)) = &point {
            db.run(&format!("SELECT pricing.set_price_point('d', '{text}', {})", halves / 2));
        }
        let count = [2, 4, 7, 14][seed as usize % 4];
        let buyers: Vec<_> = (0..count).map(|_| query(&mut db)).collect();
        let price = |weights: &[u32], ids: &[i32]| {
            ids.iter().map(|id| weights[*id as usize - 1]).sum::<u32>()
        };
        let earnings = |weights: &Vec<u32>| {
            let bids = buyers.iter().map(|(ids, _, most)| (price(weights, ids), *most));
            let refused =
                bids.clone().filter(|(price, most)| price > most).map(|(_, most)| most).max();
            let counts = |most: u32| count <= 10 || refused.is_none_or(|refused| most > refused);
            bids.filter(|(price, most)| price <= most && counts(*most))
                .map(|(price, _)| price)
                .sum::<u32>()
        };
        let meets_point = |weights: &&Vec<u32>| {
            point.iter().all(|(ids, _, halves)| price(weights, ids) == *halves)
        };
        let best = f64::from(grid.iter().filter(meets_point).map(earnings).max().unwrap()) / 2.0;

        let demand: Vec<_> =
            buyers.iter().map(|(_, text, most)| (text, f64::from(most / 2))).collect();
        let earned = fit(&mut db, &demand);
        assert!(earned >= best, "seed {seed}: {earned} is below {best}");
        point.inspect(|(_, text, halves)| assert_eq!(db.price(text), f64::from(halves / 2)));
        db.run("ROLLBACK");
    }
}

/// Each threshold that serves the first twelve serves the last too, whose 12 they then share.
#[test]
fn a_buyer_who_holds_down_many_prices_is_given_up() {
    let mut db = thousand_rows();
    let mut demand = Vec::from_iter((0..12).map(|n| (range(50 * n, 50 * n + 40), 5.0)));
    demand.push((range(0, 600), 12.0));
    assert_eq!(fit(&mut db, &demand), 60.0);
}

#[test]
fn the_revenue_is_real_under_the_floor_min_price_and_rounding() {
    let mut db = thousand_rows();
    for seed in seeds(0..4) {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let total = ["100", "0.7", "33.333333", "900000000"][seed as usize % 4];
        db.run(&format!("BEGIN; SELECT pricing.alter_dataset('d', price => {total})"));
        let mut wish = |_| {
            let (low, width) = (random.random_range(0..900), random.random_range(1..300));
            let shown = ["*", "id", "id, a", "sum(b)", "DISTINCT b"][random.random_range(0..5)];
            let most = total.parse::<f64>().unwrap() * random.random::<f64>().powi(3) / 3.0;
            (range(low, low + width).replace('*', shown), (most * 1e6).round() / 1e6)
        };
        let demand: Vec<(String, f64)> = (0..40).map(&mut wish).collect();
        let paid =
            |(query, most): &(String, f64)| Some(db.price(query)).filter(|price| price <= most);
        let evenly: f64 = demand.iter().filter_map(paid).sum();
        let earned = fit(&mut db, &demand);
        assert!(earned > 1.2 * evenly, "seed {seed}: {earned} and {evenly}");
        db.run("ROLLBACK");
    }
}

#[test]
fn other_weight_stays_even_and_the_floor_loses_no_buyer() {
    let mut db = thousand_rows();
    let (cheap, dear) = (range(0, 300), range(900, 1000));
    // The first buyer's rows would have a floor of 15. The last would not pay `min_price`.
    let demand = [(&*cheap, 1.0), (&dear, 40.0), (&dear, 45.0), ("SELECT count(*) FROM t", 0.1)];
    assert_eq!(fit(&mut db, &demand), 81.0);
    assert!(db.holds(&format!(
        "(SELECT max(weight) - min(weight) <= 1e-12 AND sum(weight) >= 59 FROM pricing.neighbors('d')
          WHERE id NOT IN (SELECT pricing.conflicts('{cheap}') UNION SELECT pricing.conflicts('{dear}')))"
    )));
    let mut buyer = db.buyer("d", 1.0);
    buyer.buy(&cheap);
    assert_eq!(buyer.balance(), 0.0);
    assert_eq!(db.price(&range(0, 299)), 14.95, "only the query itself is spared the floor");
}

#[test]
fn a_fit_lasts_until_it_is_undone_and_buyers_keep_what_they_own() {
    let mut db = thousand_rows();
    db.run(&format!("SELECT pricing.set_price_point('d', '{}', 10)", range(500, 700)));
    let mut buyer = db.buyer("d", 100.0);
    buyer.buy(&range(0, 50));
    let unfitted = weights(&mut db);
    let demand = [(range(0, 100), 30.0), (range(50, 200), 25.0), (range(600, 800), 12.5)];
    assert_eq!(fit(&mut db, &demand), 67.5);
    assert_eq!(db.lines("SELECT price FROM pricing.price_points"), ["10.000000"]);

    let fitted = weights(&mut db);
    db.run("SELECT pricing.refresh_dataset('d')");
    assert_eq!(weights(&mut db), fitted);
    db.run("BEGIN");
    assert_eq!(fit(&mut db, &demand[..0]), 0.0);
    assert_eq!(weights(&mut db), unfitted);
    db.run("ROLLBACK");

    for change in [
        "DELETE FROM t WHERE id > 100 AND id % 7 = 0; INSERT INTO t SELECT id + 1000, a, b FROM t",
        "CREATE TABLE u AS TABLE t; DROP TABLE t; ALTER TABLE u RENAME TO t; ALTER TABLE t ADD PRIMARY KEY (id)",
        "CREATE TABLE u AS TABLE t; TRUNCATE t; SELECT pricing.refresh_dataset('d'); INSERT INTO t TABLE u",
        "SELECT pricing.alter_dataset('d', price => 200)",
    ] {
        db.run(change);
        db.run("SELECT pricing.refresh_dataset('d')");
        assert_eq!(revenue(&mut db), 67.5, "{change}");
        assert_eq!((db.price(&range(500, 700)), buyer.quote(&range(0, 50))), (10.0, 0.0));
    }

    let copy = format!("{}_copy", db.name);
    let server = Server::shared();
    let dump = std::env::temp_dir().join(format!("{copy}.sql"));
    pg_test::database::output_of(server.program("pg_dump").args([&db.name, "-f"]).arg(&dump));
    db.run(&format!("CREATE DATABASE {copy}"));
    server.load(&copy, &dump);
    std::fs::remove_file(dump).unwrap();
    let mut restored = server.connect(&copy, "postgres");
    assert_eq!(revenue(&mut restored), 67.5);
    restored.run("SELECT pricing.refresh_dataset('d')");
    assert_eq!(revenue(&mut restored), 67.5);
    db.run(&format!("DROP DATABASE {copy} (FORCE)"));
}

#[test]
fn a_query_that_comes_to_fail_stops_no_refresh() {
    let mut db = thousand_rows();
    let fragile = "SELECT id, 1000 / (a + 1) FROM t WHERE id <= 100";
    assert_eq!(fit(&mut db, &[(fragile, 30.0), (&range(200, 300), 20.0)]), 50.0);
    db.run("UPDATE t SET a = -1 WHERE id = 1; SELECT pricing.refresh_dataset('d')");
    assert!(db.notices().concat().contains("the fit leaves out"));
    assert_eq!(db.price(&range(200, 300)), 20.0);
    db.fails("22023", &fit_call(&[(fragile, 30.0)]));
    db.run("ALTER TABLE t DROP b; SELECT pricing.refresh_dataset('d')");
    assert_eq!(db.lines("SELECT query FROM pricing.valuations"), [fragile]);
}

#[test]
fn what_cannot_be_fitted_is_refused() {
    let mut db = thousand_rows();
    assert_eq!(
        db.value("SELECT pricing.fit_prices('d', '{TABLE t}', ARRAY[1000 / 3.0])"),
        "100.000000"
    );
    for arguments in [
        "'{TABLE t}', '{}'",
        "'{TABLE t}', '{-1}'",
        "'{TABLE t}', '{NaN}'",
        "'{TABLE t}', '{1e30}'",
        "'{TABLE t}', '{NULL}'",
        "'{SELECT 1}', '{1}'",
    ] {
        db.fails("22023", &format!("SELECT pricing.fit_prices('d', {arguments})"));
    }
    for query in ["SELECT 1", "SELECT random() FROM t", "TABLE pg_class"] {
        let error = db.try_rows(&fit_call(&[("TABLE t", 1.0), (query, 1.0)])).unwrap_err();
        assert!(error.detail().is_some_and(|detail| detail.ends_with(query)), "{error:?}");
    }
    db.fails("54000", &fit_call(&vec![("TABLE t", 1.0); 5001]));
    let mut buyer = db.buyer("d", 1.0);
    buyer.fails("42501", "SELECT pricing.fit_prices('d', '{}', '{}')");
    assert_eq!(buyer.lines("TABLE pricing.valuations"), [""; 0]);
    db.fails("22023", "SELECT pricing.use_support_pricing('d', 1, 'q_entropy', 10)");
    db.run("SELECT pricing.use_tuple_pricing('d')");
    db.fails("55000", &fit_call(&[("TABLE t", 1.0)]));
}

#[test]
fn a_fit_can_be_canceled_and_then_changes_nothing() {
    let mut db = thousand_rows();
    let before = weights(&mut db);
    let demand: Vec<_> =
        (0..900).map(|n| (range(n, n + 1 + n * 37 % 99), (n * 61 % 997) as f64 / 99.0)).collect();
    db.run("SET statement_timeout = '500ms'");
    db.fails("57014", &fit_call(&demand));
    db.run("RESET statement_timeout");
    assert_eq!((weights(&mut db), db.lines("TABLE pricing.valuations")), (before, vec![]));
}
