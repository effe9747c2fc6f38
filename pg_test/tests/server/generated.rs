//! Random schemas and queries against the oracle, and their answers against PostgreSQL's.

use pg_test::generate::{ALLOW_FUNCTION, Generator};
use pg_test::skips::skip;
use pg_test::{Database, answers, oracle};

use crate::{assert_enough, seeds};

/// A database, queries that never fail and can be batched, and others.
fn generate(seed: u64) -> (Generator, Database, Vec<String>, Vec<String>) {
    println!("seed {seed}");
    let mut generator = Generator::new(seed);
    let mut db = Database::new(&generator.schema());
    // Plans for tiny tables look costly enough to compile, which takes far longer
    // than running them.
    db.run("SET jit = off");
    let ordinary = (0..30).map(|_| generator.query()).collect();
    let special = (0..8).map(|_| generator.special_query()).collect();
    (generator, db, ordinary, special)
}

/// Two tests share the seeds, so that they run side by side.
fn every_other_seed(parity: u64) -> Option<Vec<u64>> {
    let own: Vec<u64> = seeds(0..24).filter(|seed| seed % 2 == parity).collect();
    if own.is_empty() {
        skip("SEEDS has no seed for it");
    }
    (!own.is_empty()).then_some(own)
}

fn check_conflicts(parity: u64) {
    let Some(seeds) = every_other_seed(parity) else { return };
    let (mut total, mut with_conflicts, mut failing) = (0, 0, 0);
    let mut runs = oracle::SHORTCUTS.map(|name| (name, 0));
    for seed in seeds {
        let (_, mut db, ordinary, special) = generate(seed);
        db.sell("d", "t0,t1,t2", 60);
        db.run(ALLOW_FUNCTION);
        let coverage =
            oracle::check(&mut db, "d", &oracle::cases(&[&ordinary[..], &special].concat()));
        let rerun: Vec<_> =
            coverage.not_batched.iter().filter(|query| ordinary.contains(query)).collect();
        assert!(rerun.is_empty(), "not batched: {rerun:#?}");
        total += ordinary.len() + special.len();
        with_conflicts += coverage.with_conflicts;
        failing += coverage.failing;
        runs.iter_mut()
            .for_each(|(name, count)| *count += coverage.forced.get(*name).unwrap_or(&0));
    }
    println!("{runs:?}");
    for (name, count) in runs {
        assert_enough(count, 1, &format!("queries take the shortcut \"{name}\""));
    }
    assert_enough(with_conflicts, total / 2, "queries have a conflict");
    assert_enough(failing, 1, "queries fail on the data");
}

/// Puts the generator's tables on sale.
fn check_sales(db: &mut Database, queries: &[String]) -> answers::Sold {
    db.run(
        "ALTER TABLE t0 ADD id serial; ALTER TABLE t1 ADD id serial; ALTER TABLE t2 ADD id serial",
    );
    answers::check_with(db, queries, |db, model| {
        match model {
            // So few neighbors miss most of the rows on which a query fails.
            "support" => db.sell("d", "t0,t1,t2", 3),
            _ => db.sell_under(model, "d", "t0,t1,t2"),
        }
        db.run(ALLOW_FUNCTION);
    })
}

fn check_answers(parity: u64) {
    let Some(seeds) = every_other_seed(parity) else { return };
    let (mut total, mut sold) = (0, answers::Sold::default());
    for seed in seeds {
        let (mut generator, mut db, ordinary, special) = generate(seed);
        let queries =
            [ordinary, special, (0..3).map(|_| generator.statistics()).collect()].concat();
        total += queries.len();
        sold.iter_mut().zip(check_sales(&mut db, &queries)).for_each(|(sum, count)| *sum += count);
    }
    println!("{sold:?} of {total}");
    for ((model, sold), percent) in pg_test::MODELS.into_iter().zip(sold).zip([95, 50, 95, 95]) {
        assert_enough(
            sold,
            total * percent / 100,
            &format!("queries are sold under {model} pricing"),
        );
    }
}

#[test]
fn even_seeds_match_the_oracle() {
    check_conflicts(0);
}

#[test]
fn odd_seeds_match_the_oracle() {
    check_conflicts(1);
}

#[test]
fn even_seeds_are_sold_valid_answers() {
    check_answers(0);
}

#[test]
fn odd_seeds_are_sold_valid_answers() {
    check_answers(1);
}

#[test]
fn a_recursion_that_only_a_limit_ends_is_sold_or_refused() {
    for seed in seeds(0..2) {
        let (mut generator, mut db, ..) = generate(seed);
        // Turns a hang into a failure.
        db.run("SET statement_timeout = '60s'");
        check_sales(&mut db, &[generator.endless_query(), generator.endless_query()]);
    }
}
