//! Random schemas and queries against the oracle.

use std::ops::Range;

use pg_test::generate::Generator;
use pg_test::{Database, oracle};

const QUERIES_PER_SCHEMA: usize = 40;

/// `SEEDS=100..200 make test TEST=generated` tries other schemas.
fn seeds(default: Range<u64>) -> Range<u64> {
    let parse =
        |text: String| text.split_once("..").map(|(from, to)| from.parse().unwrap()..to.parse().unwrap());
    std::env::var("SEEDS").ok().and_then(parse).unwrap_or(default)
}

fn generate(seed: u64) -> (Database, Vec<String>) {
    let mut generator = Generator::new(seed);
    let mut db = Database::new(&generator.schema());
    // Plans for tiny tables look costly enough to compile, which takes far longer than running them.
    db.run("SET jit = off");
    db.sell("d", "t0,t1,t2", 60);
    (db, (0..QUERIES_PER_SCHEMA).map(|_| generator.query()).collect())
}

fn check_every_other_seed(parity: u64) {
    let (mut total, mut with_conflicts) = (0, 0);
    for seed in seeds(0..24).filter(|seed| seed % 2 == parity) {
        println!("seed {seed}");
        let (mut db, queries) = generate(seed);
        with_conflicts += oracle::check_batched(&mut db, "d", &oracle::cases(&queries)).with_conflicts;
        total += queries.len();
    }
    assert!(2 * with_conflicts >= total, "only {with_conflicts} of {total} queries have a conflict");
}

#[test]
fn even_seeds_match_the_oracle() {
    check_every_other_seed(0);
}

#[test]
fn odd_seeds_match_the_oracle() {
    check_every_other_seed(1);
}
