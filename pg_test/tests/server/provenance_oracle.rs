//! Provenance prices against their definition: a search of all subsets T of the rows with
//! Q(D) ⊆ Q(T).

use std::collections::BTreeSet;

use pg_test::Database;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

const ROWS: usize = 9;

/// Queries in one list are equivalent.
const QUERIES: &[&[&str]] = &[
    &["SELECT a FROM r WHERE b > 0", "SELECT a FROM (TABLE r) x WHERE NOT b <= 0"],
    &[
        "SELECT DISTINCT a FROM r",
        "SELECT a FROM r GROUP BY a",
        "SELECT a FROM r UNION SELECT a FROM r WHERE b = 1",
    ],
    &["SELECT r.a FROM r JOIN s ON r.b = s.a"],
    &[
        "SELECT DISTINCT r.a FROM r JOIN s ON r.b = s.a",
        "SELECT DISTINCT a FROM r WHERE b IN (SELECT a FROM s)",
        "SELECT DISTINCT r.a FROM r, s, s again WHERE r.b = s.a AND again.a = r.b",
        "WITH c AS MATERIALIZED (SELECT DISTINCT a FROM s) SELECT DISTINCT r.a FROM r JOIN c ON r.b = c.a",
        "SELECT DISTINCT r.a FROM r, LATERAL (SELECT FROM s WHERE s.a = r.b) x",
    ],
    &[
        "SELECT a FROM r WHERE b IN (SELECT a FROM s)",
        "SELECT a FROM r WHERE EXISTS (SELECT FROM s WHERE s.a = r.b)",
    ],
    &["SELECT DISTINCT x.a, y.b FROM r x JOIN r y ON x.b = y.a"],
    &["SELECT DISTINCT r.a, s.b FROM r, s WHERE r.b < s.a"],
    &["SELECT DISTINCT x.a FROM r x, s, r y WHERE x.b = s.a AND s.b = y.a"],
    &["SELECT a FROM r UNION SELECT b FROM s"],
    &["SELECT DISTINCT a FROM r UNION ALL SELECT DISTINCT b FROM s"],
    &["SELECT a FROM r UNION VALUES (1)"],
    &[
        "SELECT b FROM r INTERSECT SELECT b FROM s",
        "SELECT DISTINCT r.b FROM r JOIN s ON r.b IS NOT DISTINCT FROM s.b",
    ],
    &["SELECT a FROM r INTERSECT (SELECT b FROM r UNION SELECT a FROM s)"],
    &[
        "SELECT id FROM r WHERE a = 0 OR b IN (SELECT a FROM s) OR b = 1 AND EXISTS (SELECT FROM s WHERE s.b = r.a)",
    ],
    &["SELECT id FROM r WHERE a IN (SELECT b FROM r) AND b <= ANY (SELECT a FROM r)"],
    &[
        "SELECT DISTINCT a FROM r WHERE EXISTS (SELECT FROM s WHERE s.a = r.b AND s.b IN (SELECT a FROM r x WHERE x.b <= r.a))",
    ],
    &["SELECT id FROM s WHERE (a, b) IN (SELECT b, a FROM r)"],
    &[
        "SELECT 1 WHERE EXISTS (SELECT FROM r JOIN s USING (b))",
        "SELECT DISTINCT 1 FROM r JOIN s USING (b)",
    ],
    &[
        "SELECT x.a FROM (SELECT DISTINCT a, b FROM r) x JOIN (SELECT DISTINCT b FROM s) y USING (b)",
    ],
    &["SELECT DISTINCT n FROM r, generate_series(a, b) n"],
    &["SELECT a FROM r ORDER BY a LIMIT 3"],
    &["SELECT DISTINCT r.a FROM r JOIN s USING (b) ORDER BY 1 LIMIT 1"],
];

/// Rows 0 to 4 are in `r`, and the others in `s`. Returns their prices too.
fn instance(random: &mut ChaCha8Rng) -> (Database, Vec<f64>) {
    let mut db = Database::new(
        "CREATE TABLE r (id int PRIMARY KEY, a int, b int, price numeric); CREATE TABLE s (LIKE r INCLUDING ALL); SET jit = off",
    );
    let prices: Vec<f64> = (0..ROWS).map(|_| f64::from(random.random_range(0..12)) / 2.0).collect();
    for (id, price) in prices.iter().enumerate() {
        let (a, b) = (random.random_range(0..3), random.random_range(0..4));
        db.run(&format!(
            "INSERT INTO {} VALUES ({id}, {a}, nullif({b}, 3), {price})",
            if id < 5 { "r" } else { "s" }
        ));
    }
    db.sell_by("provenance", "d", "r,s", "");
    db.run("SELECT pricing.set_row_price('r', 'price'), pricing.set_row_price('s', 'price')");
    (db, prices)
}

/// The subsets, as bit masks, on which the query gives at least the wanted rows.
fn provenances(db: &mut Database, query: &str, wanted: &str) -> BTreeSet<u32> {
    let part =
        |table: &str| format!("{table} AS (SELECT * FROM public.{table} WHERE mask >> id & 1 = 1)");
    let masks = db.lines(&format!(
        "SELECT mask FROM generate_series(0, {}) mask WHERE NOT EXISTS (({wanted}) EXCEPT ALL (WITH {}, {} SELECT * FROM ({query}) q))",
        (1 << ROWS) - 1,
        part("r"),
        part("s")
    ));
    masks.iter().map(|mask| mask.parse().unwrap()).collect()
}

fn norm(mask: u32, prices: &[f64], p: f64) -> f64 {
    let chosen = (0..ROWS).filter(|row| mask >> row & 1 == 1).map(|row| prices[row]);
    if p.is_infinite() {
        chosen.fold(0.0, f64::max)
    } else {
        chosen.map(|price| price.powf(p)).sum::<f64>().powf(1.0 / p)
    }
}

fn least(masks: &BTreeSet<u32>, prices: &[f64], p: f64) -> f64 {
    masks.iter().map(|mask| norm(*mask, prices, p)).fold(f64::INFINITY, f64::min)
}

#[track_caller]
fn assert_near(price: f64, expected: f64, case: &str) {
    assert!(
        (-1e-9..1.001e-6).contains(&(price - expected)),
        "{price} should be {expected}: {case}"
    );
}

#[test]
fn exact_is_the_cheapest_subset_and_approximate_is_within_its_bound() {
    let mut by_highs = 0;
    for seed in crate::seeds(0..6) {
        let (mut db, prices) = instance(&mut ChaCha8Rng::seed_from_u64(seed));
        let known: Vec<BTreeSet<u32>> =
            QUERIES.iter().map(|list| provenances(&mut db, list[0], list[0])).collect();
        for (p, shortcuts) in
            [(1.0, false), (1.0, true), (2.0, false), (7.5, true), (f64::INFINITY, false)]
        {
            let mut price_all = |method: &str| -> Vec<f64> {
                db.run(&format!("SET pricing.force_shortcuts = {shortcuts}; SELECT pricing.use_provenance_pricing('d', '{p}', '{method}')"));
                QUERIES.concat().iter().map(|query| db.price(query)).collect()
            };
            let (lineage, approximate, exact) =
                (price_all("lineage"), price_all("approximate"), price_all("exact"));
            let cases = QUERIES
                .iter()
                .zip(&known)
                .flat_map(|(list, masks)| list.iter().map(move |query| (query, masks)));
            for (i, (query, masks)) in cases.enumerate() {
                let case = format!("seed {seed}, p = {p}: {query}");
                assert_near(exact[i], least(masks, &prices, p), &case);
                by_highs += usize::from(shortcuts && db.uses_method(query, "highs"));
                let rows = db.number(&format!("SELECT count(*) FROM ({query}) q"));
                assert!(exact[i] <= approximate[i] && approximate[i] <= lineage[i], "{case}");
                assert!(approximate[i] <= rows.max(1.0).powf(1.0 / p) * exact[i] + 1e-6, "{case}");
            }
            // A LIMIT picks among identical rows by itself, whatever else is in its bundle.
            for first in (1..QUERIES.len()).filter(|first| !QUERIES[*first][0].contains("LIMIT")) {
                let both = &known[first - 1] & &known[first];
                assert_near(
                    db.bundle_price(&[QUERIES[first - 1][0], QUERIES[first][0]]),
                    least(&both, &prices, p),
                    QUERIES[first][0],
                );
            }
        }
    }
    crate::assert_enough(by_highs, 1, "forced prices come from HiGHS");
}

#[test]
fn approximate_is_the_union_of_each_rows_cheapest_witness() {
    let mut compared = 0;
    for seed in crate::seeds(0..4) {
        let (mut db, _) = instance(&mut ChaCha8Rng::seed_from_u64(seed));
        // No two sets have one price.
        let prices: Vec<f64> =
            (0..ROWS).map(|row| f64::from(512 + (1 << (row * 4 % ROWS)))).collect();
        db.run(&format!("UPDATE r SET price = 512 + (1 << id * 4 % {ROWS}); UPDATE s SET price = 512 + (1 << id * 4 % {ROWS})"));
        db.run("SELECT pricing.use_provenance_pricing('d', method => 'approximate')");
        for query in QUERIES.concat().into_iter().filter(|query| !query.contains("LIMIT")) {
            let rows = db.lines(&format!("SELECT q::text FROM ({query}) q"));
            if rows.iter().collect::<BTreeSet<_>>().len() < rows.len() {
                continue;
            }
            let cheapest = |row: &String| {
                let masks = provenances(
                    &mut db,
                    query,
                    &format!("SELECT * FROM ({query}) q WHERE q::text = '{row}'"),
                );
                masks.into_iter().min_by_key(|mask| norm(*mask, &prices, 1.0) as i64).unwrap()
            };
            let union = rows.iter().map(cheapest).fold(0, |union, mask| union | mask);
            assert_eq!(db.price(query), norm(union, &prices, 1.0), "seed {seed}: {query}");
            compared += usize::from(union != 0);
        }
    }
    crate::assert_enough(compared, 50, "answers have a witness and no row twice");
}

#[test]
fn a_quote_is_the_cheapest_subset_with_the_owned_rows_free() {
    for seed in crate::seeds(0..8) {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let (mut db, mut prices) = instance(&mut random);
        let mut buyer = db.buyer("d", 100.0);
        let owned = random.random_range(0..1 << ROWS) & random.random_range(0..1 << ROWS);
        buyer.buy(&format!(
            "SELECT id FROM (TABLE r UNION ALL TABLE s) x WHERE {owned} >> id & 1 = 1"
        ));
        (0..ROWS).filter(|row| owned >> row & 1 == 1).for_each(|row| prices[row] = 0.0);
        for query in QUERIES.iter().map(|list| list[0]).filter(|query| !query.contains("LIMIT")) {
            assert_near(
                buyer.quote(query),
                least(&provenances(&mut db, query, query), &prices, 1.0),
                query,
            );
        }
        for query in QUERIES.concat() {
            buyer.buy(query);
            assert_eq!(buyer.quote(query), 0.0, "seed {seed}: {query}");
        }
    }
}

#[test]
fn the_minimal_witnesses_shown_are_the_minimal_subsets() {
    for seed in crate::seeds(0..2) {
        let (mut db, _) = instance(&mut ChaCha8Rng::seed_from_u64(seed));
        for query in QUERIES.concat().into_iter().filter(|query| {
            query.starts_with("SELECT DISTINCT")
                && !query.contains("ALL")
                && !query.contains("LIMIT")
        }) {
            let shown = db.rows(&format!(
                "SELECT answer, why_provenance FROM pricing.provenance($${query}$$)"
            ));
            assert_eq!(shown.len(), db.rows(query).len(), "seed {seed}: {query}");
            for row in shown {
                let (answer, why) = (row[0].as_ref().unwrap(), row[1].as_ref().unwrap());
                let masks = provenances(
                    &mut db,
                    query,
                    &format!("SELECT * FROM ({query}) q WHERE to_json(q)::text = '{answer}'"),
                );
                let minimal = masks.iter().copied().filter(|mask| {
                    !masks.iter().any(|other| other != mask && other & mask == *other)
                });
                let shown = why.split("], [").map(|witness| {
                    witness.chars().filter_map(|c| c.to_digit(10)).map(|row| 1 << row).sum()
                });
                assert_eq!(
                    shown.collect::<BTreeSet<u32>>(),
                    minimal.collect(),
                    "seed {seed}: {query}"
                );
            }
        }
    }
}
