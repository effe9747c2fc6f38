//! Random schemas and queries against the oracle.

use pg_test::generate::Generator;
use pg_test::{Database, oracle};

use crate::seeds;

const QUERIES_PER_SCHEMA: usize = 40;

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
