//! Section 6 of *Price-Optimal Querying with Data APIs*: overheads, savings and coupon counts.

use pg_test::database::price_of;
use pg_test::{Database, Session};
use rand::distr::weighted::WeightedIndex;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::Options;
use crate::memory::with_peak_memory;
use crate::timing::{median, milliseconds, target};

const ROWS: usize = 1 << 19;
const SIZES: [usize; 5] = [1, 8, 64, 512, 4096];
const QUERIES: [(&str, &str); 3] = [
    ("pkey.simple", "SELECT * FROM test WHERE tid"),
    ("other.simple", "SELECT * FROM test WHERE val"),
    ("join", "SELECT * FROM test a, test b WHERE a.val = b.tid AND a.tid"),
];

fn database(rows: usize) -> Database {
    let mut db = Database::new(&format!(
        "SELECT setseed(0.5);
         CREATE TABLE test (tid, val) AS SELECT n, (row_number() OVER (ORDER BY random()) - 1)::int FROM generate_series(0, {rows} - 1) n ORDER BY n;
         ALTER TABLE test ADD PRIMARY KEY (tid); SELECT pricing.deposit('postgres', 1e12)"
    ));
    db.run("VACUUM ANALYZE");
    db.sell_by("tuple", "d", "test", "");
    db
}

fn reset(db: &mut Session, history: &str, fanout: usize) {
    db.run(&format!(
        "SELECT pricing.use_tuple_pricing('d', '{history}', {fanout}, reset_history => true)"
    ));
}

fn between(prefix: &str, low: usize, size: usize) -> String {
    format!("{prefix} BETWEEN {low} AND {}", low + size - 1)
}

pub fn overheads(options: &Options) {
    let (mut db, mut random) = (database(ROWS), ChaCha8Rng::seed_from_u64(1));
    db.run("CREATE TABLE wallet (coupons pricing.coupon[]); ALTER TABLE wallet ALTER coupons SET STORAGE EXTERNAL");
    println!(
        "\nTuple pricing, as ratios to the query\n  query          rows   query ms   price  bitmap  coupons  with refund"
    );
    for (_, (name, prefix)) in (1..).zip(QUERIES).filter(|(number, _)| options.wants(*number)) {
        for size in SIZES {
            let queries: Vec<String> = (0..21)
                .map(|_| between(prefix, random.random_range(0..ROWS - size), size))
                .collect();
            reset(&mut db, "bitmap", 2);
            let with_bitmap = |query: &String| {
                db.run(query);
                [
                    milliseconds(|| db.run(query)),
                    milliseconds(|| db.run(&price_of(query))),
                    milliseconds(|| _ = db.buy(query)),
                ]
            };
            let firsts: Vec<[f64; 3]> = queries.iter().map(with_bitmap).collect();
            reset(&mut db, "coupons", 2);
            let with_coupons = |query: &String| {
                let first = db.buy(query);
                db.run(&format!(
                    "TRUNCATE wallet; INSERT INTO wallet SELECT ARRAY(SELECT pricing.coupons({first}))"
                ));
                let mut second = 0;
                let bought = milliseconds(|| second = db.buy(query));
                let claim = format!(
                    "SELECT pricing.refund(pricing.match_coupons(coupons, ARRAY(SELECT pricing.coupons({second})))) FROM wallet"
                );
                [bought, bought + milliseconds(|| assert!(db.number(&claim) >= size as f64))]
            };
            let seconds: Vec<[f64; 2]> = queries.iter().map(with_coupons).collect();
            let [run, price, bitmap] =
                [0, 1, 2].map(|i| median(firsts.iter().map(|times| times[i]).collect()));
            let [coupons, refunded] =
                [0, 1].map(|i| median(seconds.iter().map(|times| times[i]).collect()));
            let [price, bitmap, coupons, refunded] =
                [price, bitmap, coupons, refunded].map(|time| time / run);
            println!(
                "  {name:<13} {size:>5} {run:>10.2} {price:>7.2} {bitmap:>7.2} {coupons:>8.2} {refunded:>12.2}"
            );
            if size == 4096 {
                target("price_query", price, 1.5);
                target("buy with bitmap", bitmap, 4.0);
                target("buy with coupons, and the refund", refunded, 7.0);
            }
        }
    }
    let mut db = database(1_000_000);
    for history in ["bitmap", "coupons"] {
        reset(&mut db, history, 2);
        let (time, megabytes) = with_peak_memory(&mut db.connect("postgres"), |session| {
            milliseconds(|| {
                let purchase = session.buy("TABLE test");
                session.run(&format!("SELECT count(*) FROM pricing.coupons({purchase})"));
            })
        });
        target(&format!("a million rows with {history}, in {time:.0} ms: MB"), megabytes, 256.0);
    }
}

pub fn savings() {
    const RUNS: usize = 3;
    let (mut db, mut random) = (database(ROWS), ChaCha8Rng::seed_from_u64(1));
    println!(
        "\nTable 1: paid for 100 ranges of each size, mean of {RUNS} runs\n  start   {}",
        SIZES.map(|size| format!("{size:>10}")).concat()
    );
    for (name, exponent) in [("uniform", 0.0), ("Zipf 1.7", 1.7), ("Zipf 3", 3.0)] {
        let starts =
            WeightedIndex::new((1..=ROWS - 4096).map(|rank| (rank as f64).powf(-exponent)))
                .expect("the weights are positive");
        let paid = SIZES.map(|size| {
            let before = db.balance();
            for _ in 0..RUNS {
                reset(&mut db, "bitmap", 2);
                (0..100)
                    .for_each(|_| _ = db.buy(&between(QUERIES[0].1, random.sample(&starts), size)));
            }
            format!("{:>10.1}", (before - db.balance()) / RUNS as f64)
        });
        println!("  {name:<8}{}", paid.concat());
    }

    const FANOUTS: [usize; 6] = [1, 2, 4, 8, 16, 32];
    println!(
        "\nFigure 3: pairs in the refund of a random range, mean of 100\n  rows    {}",
        FANOUTS.map(|fanout| format!("{fanout:>10}")).concat()
    );
    for rows in [1 << 4, 1 << 8, 1 << 12] {
        let mut db = database(rows);
        let ends: Vec<[usize; 2]> =
            (0..100).map(|_| [0; 2].map(|_| random.random_range(0..rows))).collect();
        let means = FANOUTS.map(|fanout| {
            reset(&mut db, "coupons", fanout);
            let pairs = |&[a, b]: &[usize; 2]| {
                let [first, second] = [0; 2].map(|_| db.buy(&between(QUERIES[0].1, a.min(b), a.abs_diff(b) + 1)));
                db.number(&format!("SELECT cardinality(pricing.match_coupons(ARRAY(SELECT pricing.coupons({first})), ARRAY(SELECT pricing.coupons({second}))))"))
            };
            format!("{:>10.1}", ends.iter().map(pairs).sum::<f64>() / ends.len() as f64)
        });
        println!("  {rows:<8}{}", means.concat());
    }
}
