//! Short seeded runs of damaged coupons and damaged queries.

use pg_test::database::literal;
use pg_test::generate::Generator;
use pg_test::{Database, MODELS};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::tuple_pricing::paper_table;
use crate::{assert_enough, seeds};

/// Deletes, repeats, swaps or replaces a few of the parts.
fn mutated<T: Clone>(parts: &[T], spares: &[T], random: &mut ChaCha8Rng) -> Vec<T> {
    let mut parts = parts.to_vec();
    for _ in 0..random.random_range(1..3) {
        let [a, b] = [(); 2].map(|()| random.random_range(0..parts.len()));
        match random.random_range(0..6) {
            0 if parts.len() > 2 => drop(parts.remove(a)),
            1 => parts.insert(a, parts[b].clone()),
            2 => parts.swap(a, b),
            3 => parts.truncate(a.max(1)),
            _ => parts[a] = spares.choose(random).unwrap().clone(),
        }
    }
    parts
}

#[test]
fn no_damaged_coupon_is_paid_or_breaks_anything() {
    let mut db = paper_table(", 'coupons'");
    let mut buyer = db.buyer("d", 1000.0);
    let [held, latest] = [(); 2]
        .map(|()| buyer.buy("TABLE test"))
        .map(|id| buyer.lines(&format!("SELECT pricing.coupons({id})")));
    let alphabet: Vec<char> =
        ('A'..='Z').chain('a'..='z').chain('0'..='9').chain("-_____=é ".chars()).collect();
    let mut readable = 0;
    for seed in seeds(0..3000) {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let place = random.random_range(0..held.len());
        let (mut pair, side) =
            ([held[place].clone(), latest[place].clone()], random.random_range(0..2));
        let damaged: String =
            mutated(&pair[side].chars().collect::<Vec<_>>(), &alphabet, &mut random)
                .into_iter()
                .collect();
        if std::mem::replace(&mut pair[side], damaged.clone()) == damaged.trim() {
            continue;
        }
        let [a, b] = pair.map(|text| format!("{}::pricing.coupon", literal(&text)));
        let read = buyer.try_rows(&format!("SELECT pricing.describe_coupon({a}), pricing.describe_coupon({b}), pricing.match_coupons(ARRAY[{a}, {b}], ARRAY[{b}, {b}])"));
        readable += usize::from(read.is_ok());
        let refusal = buyer
            .try_rows(&format!("SELECT pricing.refund(ARRAY[({a}, {b})::pricing.coupon_pair])"))
            .expect_err(&damaged);
        for error in read.err().into_iter().chain([refusal]) {
            assert_eq!(error.code().code(), "22023", "seed {seed}: {error}");
        }
    }
    assert_eq!(buyer.balance(), 872.0);
    assert_enough(readable, 100, "damaged coupons can be read");
}

#[test]
fn every_rewrite_takes_whatever_postgresql_does_or_refuses_it_by_name() {
    let spares = [
        "NULL",
        "NOT",
        "DISTINCT",
        "ALL",
        "0",
        "-1",
        "1.5",
        "''",
        "true",
        "*",
        "OR",
        "AND",
        "UNION",
        "EXCEPT",
        "INTERSECT",
        "LEFT",
        "FULL",
        "<>",
        "/",
        "DESC",
    ];
    let mut priced = [0; 4];
    for seed in seeds(0..6) {
        let (mut generator, mut random) = (Generator::new(seed), ChaCha8Rng::seed_from_u64(seed));
        let mut db = Database::new(&generator.schema());
        db.run(
            "SET jit = off; SET statement_timeout = '60s'; SELECT pricing.deposit('postgres', 1e9);
                ALTER TABLE t0 ADD id serial; ALTER TABLE t1 ADD id serial; ALTER TABLE t2 ADD id serial",
        );
        let mut queries = Vec::new();
        for query in (0..30).map(|_| generator.query()) {
            let words: Vec<&str> = query.split(' ').collect();
            let mut mutants = (0..60)
                .map(|_| mutated(&words, &[&spares[..], &words].concat(), &mut random).join(" "));
            queries.extend(
                mutants
                    .find(|mutant| *mutant != query && db.try_rows(mutant).is_ok())
                    .into_iter()
                    .chain([query.clone()]),
            );
        }
        for (model, priced) in MODELS.into_iter().zip(&mut priced) {
            db.sell_under(model, "d", "t0,t1,t2");
            for query in &queries {
                match db.try_rows(&format!(
                    "SELECT pricing.price_query({0}), pricing.quote({0}), pricing.buy({0})",
                    literal(query)
                )) {
                    Ok(rows) => {
                        let [price, quote, id] = [0, 1, 2].map(|column| {
                            rows[0][column].as_ref().unwrap().parse::<f64>().unwrap()
                        });
                        assert!(
                            quote <= price && db.answer(id as i64).len() == db.rows(query).len(),
                            "seed {seed}, {model}: {query}"
                        );
                        *priced += 1;
                    }
                    Err(error) => assert!(
                        ["0A000", "54000"].contains(&error.code().code()),
                        "seed {seed}, {model}: {query}\n{error}"
                    ),
                }
            }
            db.run("SELECT pricing.drop_dataset('d')");
        }
    }
    for (model, priced) in MODELS.into_iter().zip(priced) {
        assert_enough(priced, 100, &format!("queries have a {model} price"));
    }
}
