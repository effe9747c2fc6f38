//! Price points, and the weights that fit them.

use pg_test::database::literal;
use pg_test::generate::Generator;
use pg_test::{Database, Session};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::company;

fn point(query: &str, price: f64) -> String {
    format!("SELECT pricing.set_price_point('d', {}, {price})", literal(query))
}

fn weights(db: &mut Session) -> Vec<f64> {
    db.lines("SELECT weight FROM pricing.neighbors('d') ORDER BY id")
        .iter()
        .map(|weight| weight.parse().unwrap())
        .collect()
}

/// Iterative proportional fitting, on single neighbors: it converges to the most even weights.
fn fitted(size: usize, points: &[(Vec<i32>, f64)]) -> Vec<f64> {
    let mut weights = vec![100.0 / size as f64; size];
    for (conflicts, price) in points.iter().cycle().take(20_000) {
        let inside: f64 = conflicts.iter().map(|id| weights[*id as usize - 1]).sum();
        for (id, weight) in (1..).zip(&mut weights) {
            *weight *= if conflicts.binary_search(&id).is_ok() {
                price / inside
            } else {
                (100.0 - price) / (100.0 - inside)
            };
        }
    }
    weights
}

fn rows() -> Database {
    let mut db = Database::new(
        "CREATE TABLE t AS SELECT n AS id, n % 97 AS a, n % 13 AS b FROM generate_series(1, 5000) n; ALTER TABLE t ADD PRIMARY KEY (id)",
    );
    db.sell("d", "t", 200);
    db
}

#[test]
fn weights_are_the_most_even_that_give_the_prices() {
    for seed in 6000..6006 {
        let (mut generator, mut random) = (Generator::new(seed), ChaCha8Rng::seed_from_u64(seed));
        let mut db = Database::new(&generator.schema());
        db.sell("d", "t0,t1,t2", 90);
        // Prices that some weights give can all hold.
        let hidden: Vec<f64> = (0..90).map(|_| random.random_range(1..=10).into()).collect();
        let scale = 100.0 / hidden.iter().sum::<f64>();
        let (mut points, mut queries) = (Vec::new(), Vec::new());
        while points.len() < 6 {
            let query = generator.query();
            let conflicts = db.conflicts(&query);
            let price =
                (conflicts.iter().map(|id| hidden[*id as usize - 1]).sum::<f64>() * scale * 1e6)
                    .round()
                    / 1e6;
            // Rounding could make a price that follows from the others contradict them.
            let is_new =
                |id: &i32| points.iter().all(|(others, _): &(Vec<i32>, f64)| !others.contains(id));
            if conflicts.len() < 60 && conflicts.iter().any(is_new) {
                db.run(&point(&query, price));
                points.push((conflicts, price));
                queries.push(query);
            }
        }
        for (query, (_, price)) in queries.iter().zip(&points) {
            assert_eq!(db.price(query), *price, "{query}");
        }
        assert!(
            weights(&mut db)
                .iter()
                .zip(fitted(90, &points))
                .all(|(found, expected)| (found - expected).abs() < 1e-6),
            "seed {seed}"
        );
        assert!(db.holds("(SELECT sum(weight) = 100 FROM pricing.neighbors('d'))"));
    }
}

#[test]
fn points_may_force_weights_to_zero_and_follow_from_each_other() {
    let mut db = company(300);
    let points = [
        ("TABLE staff", 70.0),
        ("TABLE team", 30.0),
        ("SELECT id, salary FROM staff", 70.0),
        ("SELECT id, name FROM team", 0.0),
        ("SELECT sum(salary) FROM staff", 0.000001),
    ];
    for (query, price) in points {
        db.run(&point(query, price));
    }
    assert_eq!(points.map(|(query, _)| db.price(query)), points.map(|(_, price)| price));
    db.run(&point("select * from TEAM", 30.0));
    assert_eq!(db.value("SELECT count(*) FROM pricing.price_points"), "5");
    for (query, _) in points {
        db.run(&format!("SELECT pricing.drop_price_point('d', '{query}')"));
    }
    assert!(weights(&mut db).iter().all(|weight| (weight - 1.0 / 3.0).abs() < 1e-11));
    db.fails("22023", "SELECT pricing.drop_price_point('d', 'TABLE staff')");
}

#[test]
fn contradicting_points_are_named_and_change_nothing() {
    let mut db = company(300);
    for (query, price) in [
        ("SELECT id, name FROM team", 5.0),
        ("TABLE staff", 60.0),
        ("SELECT id, floor FROM team", 5.0),
        ("SELECT id, name FROM staff", 20.0),
    ] {
        db.run(&point(query, price));
    }
    let before = weights(&mut db);
    for (query, price, named) in [
        ("SELECT name FROM staff", 21.0, vec!["SELECT id, name FROM staff"]),
        ("TABLE team", 41.0, vec!["TABLE staff"]),
        (
            "SELECT id, name, floor FROM team",
            11.0,
            vec!["SELECT id, name FROM team", "SELECT id, floor FROM team"],
        ),
        ("TABLE team", 101.0, vec![]),
        ("SELECT * FROM staff FULL JOIN team ON false", 99.0, vec![]),
        ("SELECT count(*) FROM staff", 1.0, vec![]),
    ] {
        let error = db.fails("22023", &point(query, price));
        assert!(
            named
                .iter()
                .chain([&query])
                .all(|query| error.message().contains(&format!("\"{query}\""))),
            "{error}"
        );
        assert_eq!(error.message().matches(" for \"").count(), named.len() + 1, "{error}");
    }
    db.fails("22023", &point("SELECT 1", 1.0));
    db.fails("22023", &point("SELECT 1 / salary FROM staff", 1.0));
    db.fails("22023", "SELECT pricing.use_support_pricing('d', 100, 'q_entropy')");
    db.fails("22023", "SELECT pricing.alter_dataset('d', price => 59)");
    assert_eq!(weights(&mut db), before);
    // Two points can move together where neither could alone.
    db.run(&point("TABLE team", 40.0));
    db.run("SELECT pricing.set_price_points('d', '{TABLE staff, TABLE team}', '{30, 70}')");
    assert_eq!(db.price("TABLE team"), 70.0);
}

#[test]
fn a_support_set_that_is_too_coarse_grows_but_never_silently_voids_history() {
    let mut db = rows();
    let mut unsampled = (1..)
        .map(|id| format!("SELECT * FROM t WHERE id = {id}"))
        .filter(|query| db.conflicts(query).is_empty());
    let [first, second] = [(); 2].map(|()| unsampled.next().unwrap());
    db.run(&point(&first, 30.0));
    assert_eq!([db.price(&first), db.price("TABLE t")], [30.0, 100.0]);
    assert!(db.holds("(SELECT support_size = (SELECT count(*) FROM pricing.neighbors('d')) AND support_size < 250 FROM pricing.datasets)"));

    let mut buyer = db.buyer("d", 200.0);
    let half = "SELECT * FROM t WHERE id > 2500";
    buyer.buy(half);
    db.run(&point("SELECT id, a FROM t", 80.0));
    assert_eq!(buyer.quote(half), 0.0);
    db.fails("55000", &point(&second, 5.0));
    db.run(&format!("SELECT pricing.set_price_point('d', '{second}', 5, reset_history => true)"));
    assert_eq!([db.price(&second), buyer.quote("TABLE t")], [5.0, 100.0]);
}

#[test]
fn a_point_that_no_filter_leads_to_is_reached_by_doubling() {
    let mut db = rows();
    let mut tops = (10..)
        .step_by(7)
        .map(|skipped| format!("SELECT * FROM t ORDER BY id OFFSET {skipped} LIMIT 7"));
    let query = tops.find(|query| db.conflicts(query).is_empty()).unwrap();
    db.run(&point(&query, 10.0));
    assert!(
        db.price(&query) == 10.0 && db.number("SELECT support_size FROM pricing.datasets") >= 400.0
    );
}

#[test]
fn points_hold_again_after_writes_renames_and_a_new_support_set() {
    let mut db = rows();
    db.run(&format!(
        "{}; {}",
        point("SELECT id, b FROM t", 80.0),
        point("SELECT * FROM t WHERE id < 1000", 50.0)
    ));
    db.run("CREATE SCHEMA other; CREATE TABLE other.t AS TABLE t; SET search_path = other, public");
    for change in [
        "UPDATE public.t SET b = 0 WHERE id % 3 = 0; DELETE FROM public.t WHERE id % 5 = 0; SELECT pricing.set_price_point('d', 'SELECT id, b FROM public.t', 80)",
        "INSERT INTO public.t SELECT n, 1, n FROM generate_series(5001, 9000) n; SELECT pricing.refresh_dataset('d')",
        "SELECT pricing.use_support_pricing('d', 200, support_size => 333)",
        "SELECT pricing.alter_dataset('d', price => 100)",
    ] {
        db.run(change);
        assert_eq!(
            [
                db.price("SELECT id, b FROM public.t"),
                db.price("SELECT * FROM public.t WHERE id < 1000")
            ],
            [80.0, 50.0],
            "{change}"
        );
    }
    db.run("ALTER TABLE public.t RENAME TO u; ALTER TABLE u RENAME b TO c; ALTER TABLE u DROP a, ADD b float8; UPDATE u SET b = id; SELECT pricing.refresh_dataset('d')");
    assert_eq!(
        (db.price("SELECT id, c FROM u"), db.value("SELECT query FROM pricing.price_points")),
        (80.0, "SELECT id, b FROM public.t".into())
    );
}

#[test]
fn points_that_can_no_longer_hold_can_be_dropped() {
    let mut db = company(200);
    let points = [
        "SELECT * FROM staff WHERE id = 7 AND name = 'gus'",
        "SELECT * FROM staff WHERE id = 8 AND name = 'bob'",
    ];
    points.iter().for_each(|query| db.run(&point(query, 9.0)));
    db.run("DELETE FROM staff WHERE id >= 7");
    for query in points {
        db.fails("22023", "SELECT pricing.refresh_dataset('d')");
        db.run(&format!("SELECT pricing.drop_price_point('d', {})", literal(query)));
    }
    db.run("SELECT pricing.refresh_dataset('d')");
    assert_eq!(db.price("TABLE staff"), 50.0);
    db.run("TRUNCATE staff, team");
    db.fails("55000", &point("TABLE team", 5.0));
}
