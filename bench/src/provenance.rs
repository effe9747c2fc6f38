//! Provenance pricing on generated ratings, shaped like MovieLens 1M.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use pg_test::database::price_of;
use pg_test::{Database, Session};

use crate::Options;
use crate::memory::with_peak_memory;
use crate::timing::{milliseconds, target, typical};

const JOIN: &str = "ratings r JOIN users u USING (userid) JOIN movies m USING (movieid)";

/// The columns and the condition of DISTINCT joins with about 10,000 answer rows.
const EXACT: [(&str, &str, &str); 4] = [
    (
        "a user's ratings compete",
        "userid, rating FROM ratings r JOIN users u USING (userid)",
        "userid % 3 = 0",
    ),
    (
        "movies are shared",
        "userid, genre FROM ratings r JOIN movies m USING (movieid)",
        "userid % 10 = 0",
    ),
    (
        "users are shared",
        "movieid, age FROM ratings r JOIN users u USING (userid)",
        "rating = 5 AND movieid % 2 = 0",
    ),
    (
        "both are shared",
        "occupation, year, age FROM ratings r JOIN users u USING (userid) JOIN movies m USING (movieid)",
        "(userid + movieid) % 20 = 0",
    ),
];

/// 6,040 users, 3,900 movies and a million ratings, with a few of both in many.
/// Each row costs 1 to 5.
fn database() -> Database {
    let price = "1 + floor(random() * 5)::int";
    let mut db = Database::new(&format!(
        "SELECT setseed(0.5);
         CREATE TABLE users (userid, gender, age, occupation, price) AS
             SELECT n, CASE WHEN random() < 0.72 THEN 'M' ELSE 'F' END, floor(random() * 7)::int, floor(random() * 21)::int, {price}
             FROM generate_series(1, 6040) n;
         CREATE TABLE movies (movieid, title, genre, year, price) AS
             SELECT n, 'Movie ' || n, floor(random() * 18)::int, 1920 + floor(random() * 81)::int, {price} FROM generate_series(1, 3900) n;
         CREATE TABLE ratings (userid, movieid, rating, price) AS
             SELECT u, m, least(5, 1 + floor(sqrt(random()) * 4.6))::int, {price}
             FROM (SELECT DISTINCT 1 + floor(random() ^ 1.6 * 6040)::int, 1 + floor(random() ^ 2 * 3900)::int FROM generate_series(1, 1200000)) p (u, m)
             ORDER BY md5(u || ' ' || m) LIMIT 1000209;
         ALTER TABLE users ADD PRIMARY KEY (userid); ALTER TABLE movies ADD PRIMARY KEY (movieid);
         ALTER TABLE ratings ADD PRIMARY KEY (userid, movieid); CLUSTER ratings USING ratings_pkey; CREATE INDEX ON ratings (movieid)"
    ));
    db.run("VACUUM ANALYZE");
    db.run("SELECT pricing.create_dataset('films', '{users,movies,ratings}'); SELECT pricing.set_row_price(t, 'price') FROM unnest('{users,movies,ratings}'::regclass[]) t");
    db
}

fn use_method(db: &mut Session, method: &str) {
    db.run(&format!("SELECT pricing.use_provenance_pricing('films', method => '{method}')"));
}

pub fn run(options: &Options) {
    let mut db = database();
    use_method(&mut db, "exact");
    println!(
        "\nProvenance pricing: the users who rated one of three movies\n   rows   exact ms  enumeration ms"
    );
    for rows in [5, 10, 15, 20, 25].into_iter().filter(|_| options.baseline > 0) {
        let from = "FROM ratings r JOIN users u USING (userid) WHERE movieid IN (1, 2, 3)";
        let query = format!("SELECT DISTINCT userid, gender {from} ORDER BY 1 LIMIT {rows}");
        let mut theirs = None;
        let baseline = milliseconds(|| theirs = enumerate(&mut db, from, rows));
        assert!(theirs.is_none_or(|price| price == db.price(&query)), "{query}");
        let baseline = theirs.map_or("over 10000".into(), |_| format!("{baseline:.1}"));
        println!("  {rows:>5} {:>10.1} {baseline:>15}", typical(3, || db.run(&price_of(&query))));
    }

    println!(
        "\n  DISTINCT joins                rows  witnesses   exact ms  method     approximate/exact  lineage/exact"
    );
    let mut slowest: f64 = 0.0;
    for (_, (name, source, condition)) in
        (1..).zip(EXACT).filter(|(number, _)| options.wants(*number))
    {
        let query = format!("SELECT DISTINCT {source} WHERE {condition}");
        let [rows, witnesses] = [&query, &query.replace("DISTINCT", "")]
            .map(|query| db.number(&format!("SELECT count(*) FROM ({query}) q")));
        let [lineage, approximate] = ["lineage", "approximate"].map(|method| {
            use_method(&mut db, method);
            db.price(&query)
        });
        use_method(&mut db, "exact");
        let mut outcome = Ok(Vec::new());
        let time = milliseconds(|| outcome = db.try_rows(&price_of(&query)));
        let verdict = outcome.map_or_else(
            |error| error.message().to_owned(),
            |_| {
                let summary = db.value(&format!(
                    "SELECT sum(amount), min(method) FROM pricing.explain_price($${query}$$)"
                ));
                let (exact, method) = summary.split_once('|').expect("there are two columns");
                let exact: f64 = exact.parse().expect("a price is a number");
                format!("{method:<10} {:>17.3} {:>14.2}", approximate / exact, lineage / exact)
            },
        );
        println!("  {name:<26} {rows:>7} {witnesses:>10} {time:>10.0}  {verdict}");
        slowest = slowest.max(time);
    }
    target("slowest, s", slowest / 1000.0, 2.0);

    let plain = format!("SELECT title, gender FROM {JOIN}");
    let run = typical(3, || db.run(&plain));
    println!("\n  a million witnesses: the join without DISTINCT takes {run:.0} ms");
    for method in ["approximate", "lineage"] {
        use_method(&mut db, method);
        let call = price_of(&plain.replace("SELECT", "SELECT DISTINCT"));
        let (time, megabytes) = with_peak_memory(&mut db.connect("postgres"), |session| {
            typical(3, || session.run(&call))
        });
        target(&format!("{method}, {time:.0} ms, over the join"), time / run, 2.0);
        target("its memory, MB", megabytes, 512.0);
    }
}

/// Algorithm 1: the least price over every way to pick one witness for each answer row.
/// None after ten seconds.
fn enumerate(db: &mut Session, from: &str, rows: usize) -> Option<f64> {
    type Witness = Vec<(String, f64)>;
    fn cheapest(
        choices: &[Vec<Witness>],
        chosen: &mut HashMap<String, (u32, f64)>,
        deadline: Instant,
    ) -> Option<f64> {
        let Some((witnesses, rest)) = choices.split_first() else {
            return (Instant::now() < deadline).then(|| {
                chosen.values().filter(|(uses, _)| *uses > 0).map(|(_, price)| price).sum()
            });
        };
        witnesses.iter().try_fold(f64::INFINITY, |least, witness| {
            witness
                .iter()
                .for_each(|(row, price)| chosen.entry(row.clone()).or_insert((0, *price)).0 += 1);
            let price = cheapest(rest, chosen, deadline)?;
            witness.iter().for_each(|(row, _)| chosen.entry(row.clone()).or_default().0 -= 1);
            Some(least.min(price))
        })
    }
    let listed = db.lines(&format!(
        "SELECT string_agg(format('u%s=%s r%1$s/%3$s=%4$s', userid, u.price, movieid, r.price), ',') {from} GROUP BY userid ORDER BY userid LIMIT {rows}"
    ));
    let row = |text: &str| {
        text.split_once('=').and_then(|(row, price)| Some((row.to_owned(), price.parse().ok()?)))
    };
    let witnesses = |line: &String| {
        line.split(',').map(|witness| witness.split(' ').filter_map(row).collect()).collect()
    };
    cheapest(
        &listed.iter().map(witnesses).collect::<Vec<_>>(),
        &mut HashMap::new(),
        Instant::now() + Duration::from_secs(10),
    )
}
