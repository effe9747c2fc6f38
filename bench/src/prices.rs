//! What fitted prices earn, and what a fit and a price report take.

use pg_test::database::literal;
use pg_test::{Database, Session, data};
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::Options;
use crate::suites::public_database;
use crate::timing::{milliseconds, target, typical};

const ROWS: usize = 1_000_000;
const MANY_QUERIES: usize = 1000;
/// Each revenue is the mean over so many draws of the valuations.
const DRAWS: u64 = 5;

/// Gives so many valuations.
type Distribution = fn(usize, &mut ChaCha8Rng) -> Vec<f64>;

const DISTRIBUTIONS: [(&str, Distribution); 2] = [
    ("uniform", |count, random| (0..count).map(|_| random.random_range(0.0..20.0)).collect()),
    ("skewed", |count, random| {
        let mut by_rank: Vec<f64> = (1..=count).map(|rank| 100.0 / rank as f64).collect();
        by_rank.shuffle(random);
        by_rank
    }),
];

pub fn run(options: &Options) {
    if let Some((mut session, folder)) = public_database("world", options) {
        let files = ["qirana_queries.sql", "spider_queries.sql"];
        let mut queries: Vec<String> =
            files.iter().flat_map(|file| data::queries(&folder.join(file))).collect();
        // Other suites sell the same tables on their own terms.
        session.run("BEGIN; SELECT pricing.drop_dataset(name) FROM pricing.datasets");
        session.sell_by("support", "d", "city,country,countrylanguage", ", 100, seed => 1");
        revenues(&mut session, &queries);
        queries.extend(session.lines(
            "SELECT format(query, code) FROM country, unnest(ARRAY[
                 'SELECT * FROM city WHERE countrycode = %L',
                 'SELECT name, population FROM country WHERE code = %L',
                 'SELECT language, percentage FROM countrylanguage WHERE countrycode = %L',
                 'SELECT sum(population) FROM city WHERE countrycode = %L']) query ORDER BY code, query",
        ));
        time_to_fit(&mut session, &queries[..MANY_QUERIES]);
        session.run("ROLLBACK");
    }
    time_to_report();
}

/// Returns the revenue, and leaves the weights as they were.
fn fit(session: &mut Session, queries: &[String], valuations: &[f64]) -> f64 {
    let queries: Vec<String> = queries.iter().map(|query| literal(query)).collect();
    session.number(&format!(
        "SAVEPOINT even; SELECT pricing.fit_prices('d', ARRAY[{}], ARRAY{valuations:?}); ROLLBACK TO even",
        queries.join(", ")
    ))
}

fn revenues(session: &mut Session, queries: &[String]) {
    println!("\nRevenue from {} queries on world, at a price of 100", queries.len());
    println!("  valuations     fitted   even weights   best flat price   sum of valuations");
    let even_prices: Vec<f64> = queries.iter().map(|query| session.price(query)).collect();
    for (name, distribution) in DISTRIBUTIONS {
        let [mut fitted, mut even, mut flat, mut all] = [0.0; 4];
        for seed in 0..DRAWS {
            let valuations = distribution(queries.len(), &mut ChaCha8Rng::seed_from_u64(seed));
            let sold = even_prices.iter().zip(&valuations).filter(|(price, most)| price <= most);
            let at = |price: &f64| {
                price * valuations.iter().filter(|most| *most >= price).count() as f64
            };
            fitted += fit(session, queries, &valuations);
            even += sold.map(|(price, _)| price).sum::<f64>();
            flat += valuations.iter().map(at).fold(0.0, f64::max);
            all += valuations.iter().sum::<f64>();
        }
        let [fitted, even, flat, all] = [fitted, even, flat, all].map(|sum| sum / DRAWS as f64);
        println!("  {name:<10} {fitted:>10.1} {even:>14.1} {flat:>17.1} {all:>19.1}");
    }
}

fn time_to_fit(session: &mut Session, queries: &[String]) {
    for (name, distribution) in DISTRIBUTIONS {
        let valuations = distribution(queries.len(), &mut ChaCha8Rng::seed_from_u64(0));
        let seconds = milliseconds(|| _ = fit(session, queries, &valuations)) / 1000.0;
        target(
            &format!("a fit to {} queries with {name} valuations, s", queries.len()),
            seconds,
            30.0,
        );
    }
}

fn time_to_report() {
    let mut db = Database::new(&format!(
        "CREATE TABLE t AS SELECT n AS id, date '2024-01-01' + n / 3000 AS day, hashint4(n) & 15 AS kind,
                                  md5(n::text) AS name, hashint4(-n) % 1000 AS amount
         FROM generate_series(1, {ROWS}) n;
         CREATE TABLE kind AS SELECT n AS id, 'kind ' || n AS name FROM generate_series(0, 15) n;
         ALTER TABLE t ADD PRIMARY KEY (id); ALTER TABLE kind ADD PRIMARY KEY (id)"
    ));
    db.run("VACUUM ANALYZE");
    println!("\nA price report on {ROWS} rows");
    for model in pg_test::MODELS {
        match model {
            "support" => db.sell_by(model, "d", "t,kind", ", 100, seed => 1"),
            _ => db.sell_under(model, "d", "t,kind"),
        }
        let is_complete = "bool_and(price IS NOT NULL) FROM pricing.price_report('d')";
        let seconds = typical(3, || assert!(db.holds(is_complete), "{model}")) / 1000.0;
        target(&format!("{model} pricing, s"), seconds, 2.0);
        db.run("SELECT pricing.drop_dataset('d')");
    }
}
