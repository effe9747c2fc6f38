//! View prices against their definition: the cheapest set of views such that every
//! database with the same views has the same answer. All databases are enumerated.

use pg_test::Database;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{assert_enough, seeds};

/// Each table with its attributes and their columns. A database is one bit for each possible tuple.
type Schema = [(&'static str, &'static [(&'static str, &'static [i32])])];

const SCHEMA: &Schema = &[
    ("r", &[("a", &[1, 2, 3])]),
    ("s", &[("a", &[1, 2, 3]), ("b", &[2, 3])]),
    ("t", &[("b", &[1, 2, 3])]),
];

const WIDE: &Schema =
    &[("w", &[("a", &[1, 2]), ("b", &[1, 2]), ("c", &[1, 2])]), ("r", &[("a", &[1, 2, 3])])];

const QUERIES: &[&str] = &[
    "TABLE s",
    "SELECT * FROM s WHERE a = 2",
    "SELECT a FROM s WHERE b = 3",
    "SELECT * FROM s WHERE a = 7",
    "SELECT * FROM s WHERE a = b",
    "SELECT * FROM s WHERE a < b",
    "SELECT * FROM s WHERE a + b = 4",
    "SELECT * FROM s WHERE a = 1 OR b = 3",
    "SELECT * FROM s WHERE a IN (1, 3) AND NOT b = 2",
    "SELECT * FROM r JOIN s USING (a)",
    "SELECT * FROM r JOIN s USING (a) JOIN t USING (b)",
    "SELECT * FROM r, t",
    "SELECT * FROM r, t WHERE a > b",
    "SELECT * FROM r, t WHERE a <> b",
    "SELECT * FROM r, t WHERE abs(a - b) < 2",
    "SELECT * FROM r, t WHERE a BETWEEN b - 1 AND b",
    "SELECT * FROM r, t WHERE a::bigint + 1 = b",
    "SELECT * FROM r, t WHERE a % 2 = b % 2",
    "SELECT * FROM s x, s y WHERE x.b = y.a",
    "SELECT * FROM s x, s y WHERE x.a = y.b AND x.b = y.a",
    "SELECT * FROM s x, s y WHERE x.b = y.b AND x.a < y.a",
    "SELECT * FROM s, r, t WHERE r.a <= s.a AND s.b <> t.b AND r.a < t.b",
    "SELECT * FROM r x, r y, r z WHERE x.a < y.a AND y.a < z.a",
    "SELECT * FROM s JOIN (VALUES (1, 2), (3, 3)) v (a, b) USING (a, b)",
    "SELECT DISTINCT a FROM s",
    "SELECT DISTINCT b FROM s",
    "SELECT DISTINCT a + b FROM s",
    "SELECT DISTINCT a, b FROM s",
    "SELECT b FROM s GROUP BY b",
    "SELECT DISTINCT b FROM r JOIN s USING (a)",
    "SELECT DISTINCT a FROM s JOIN t USING (b)",
    "SELECT DISTINCT r.a, t.b FROM r, s, t WHERE s.a >= r.a AND s.b = t.b",
    "SELECT DISTINCT x.a, y.a FROM s x JOIN s y USING (b)",
    "SELECT DISTINCT x.a, y.b FROM s x JOIN s y ON x.b = y.a",
    "SELECT DISTINCT x.a % 2, y.b FROM s x, s y WHERE x.a <> y.a",
    "SELECT DISTINCT a FROM r, t WHERE a < b",
    "SELECT DISTINCT 1 FROM r JOIN s USING (a)",
    "SELECT EXISTS (TABLE s)",
    "SELECT EXISTS (SELECT FROM s WHERE a = b)",
    "SELECT EXISTS (SELECT FROM r, t)",
    "SELECT EXISTS (SELECT FROM s x, s y WHERE x.a = 1 AND y.a = 2 AND x.b > y.b)",
    "SELECT EXISTS (SELECT FROM r WHERE a = 1) OR EXISTS (SELECT FROM t WHERE b > 1)",
    "SELECT 1 WHERE EXISTS (SELECT FROM r JOIN s USING (a) JOIN t USING (b))",
    "SELECT * FROM r WHERE a IN (SELECT a FROM s)",
    "SELECT * FROM r WHERE a < ANY (SELECT b FROM s)",
    "SELECT b FROM s WHERE EXISTS (SELECT FROM t WHERE t.b >= s.a)",
    "SELECT * FROM s WHERE EXISTS (SELECT FROM r WHERE r.a = s.a) OR b IN (TABLE t)",
    "SELECT * FROM r WHERE a = 1 OR EXISTS (SELECT FROM s WHERE s.a = r.a AND b IN (TABLE t))",
    "SELECT 1 FROM r WHERE EXISTS (TABLE t)",
    "SELECT * FROM r WHERE a IN (SELECT b FROM s UNION ALL TABLE t)",
    "SELECT a, a IN (SELECT b FROM s) FROM r",
    "SELECT * FROM t JOIN (SELECT DISTINCT b FROM s) d USING (b)",
    "TABLE r UNION TABLE t",
    "TABLE r UNION ALL SELECT b FROM s WHERE a = 1",
    "SELECT a FROM s UNION SELECT b FROM s UNION SELECT 1",
    "TABLE s UNION SELECT * FROM r, t WHERE a < b",
    "SELECT b, a FROM s UNION TABLE s",
    "SELECT * FROM (TABLE r UNION TABLE t) u JOIN s USING (a)",
    "SELECT DISTINCT b FROM (TABLE r UNION ALL TABLE t) u JOIN s USING (a)",
    "TABLE r INTERSECT SELECT b FROM s",
    "WITH c AS (SELECT DISTINCT a FROM s) SELECT * FROM c x, c y WHERE x.a < y.a",
];

const WIDE_QUERIES: &[&str] = &[
    "TABLE w",
    "SELECT * FROM w WHERE a = 1",
    "SELECT * FROM w WHERE b = 1 AND c = 2",
    "SELECT * FROM w JOIN r ON w.c = r.a",
    "SELECT DISTINCT a, b FROM w",
    "SELECT DISTINCT b, c FROM w JOIN r USING (a)",
    "SELECT DISTINCT c FROM w WHERE a <= b",
    "SELECT * FROM w UNION SELECT b, c, a FROM w",
    "SELECT EXISTS (SELECT FROM w x, w y WHERE x.a = y.b AND x.c < y.c)",
];

/// These are priced as the query beneath them.
const BOUNDED: &[&str] = &[
    "SELECT b, count(*) FROM s WHERE a > 1 GROUP BY b HAVING count(*) > 1",
    "SELECT * FROM r WHERE a > (SELECT min(b) FROM t)",
    "SELECT DISTINCT a FROM s WHERE b = (SELECT max(b) FROM t)",
    "SELECT a, (SELECT count(*) FROM s WHERE s.a = r.a) FROM r WHERE a < 3",
    "SELECT a FROM r WHERE (SELECT count(*) FROM s WHERE s.a = r.a) = 0 OR a IN (TABLE t)",
    "SELECT * FROM r WHERE (SELECT count(*) > 0 FROM s WHERE s.a = r.a) IS FALSE",
    "SELECT a FROM s JOIN (SELECT b FROM t ORDER BY b LIMIT 1) l USING (b) UNION TABLE r",
    "SELECT DISTINCT n FROM s, generate_series(a, b) n",
    "SELECT a, rank() OVER (ORDER BY b) FROM s",
    "TABLE r INTERSECT ALL SELECT b FROM s",
];

struct Market {
    db: Database,
    schema: &'static Schema,
    /// Each possible tuple, with its table's place.
    tuples: Vec<(usize, Vec<i32>)>,
}

impl Market {
    fn new(schema: &'static Schema, constraints: &str) -> Self {
        let mut market = Self { db: Database::new("SET jit = off"), schema, tuples: Vec::new() };
        for (index, (table, attributes)) in schema.iter().enumerate() {
            let columns: Vec<String> =
                attributes.iter().map(|(name, _)| format!("{name} int")).collect();
            market.db.run(&format!("CREATE TABLE {table} ({})", columns.join(", ")));
            let columns: Vec<&[i32]> = attributes.iter().map(|(_, column)| *column).collect();
            market.tuples.extend(product(&columns).into_iter().map(|tuple| (index, tuple)));
        }
        market.db.run(constraints);
        market.db.sell_by(
            "view",
            "d",
            &schema.iter().map(|(table, _)| *table).collect::<Vec<_>>().join(","),
            "",
        );
        for (table, attributes) in schema {
            for (name, column) in *attributes {
                market.db.run(&format!(
                    "SELECT pricing.set_domain('{table}', '{name}', ARRAY{column:?}::text[])"
                ));
            }
        }
        market
    }

    /// A table's rows in the database that the SQL expression `mask` stands for.
    fn rows(&self, table: usize, mask: &str) -> String {
        let own = self.tuples.iter().enumerate().filter(|(_, (owner, _))| *owner == table);
        let rows: Vec<String> =
            own.map(|(bit, (_, tuple))| format!("({bit}, {})", list(tuple))).collect();
        let names = list(&self.schema[table].1.iter().map(|(name, _)| name).collect::<Vec<_>>());
        format!(
            "SELECT {names} FROM (VALUES {}) v (place, {names}) WHERE {mask} >> place & 1 = 1",
            rows.join(", ")
        )
    }

    /// A number for the query's answer on each database.
    fn answers(&mut self, query: &str) -> Vec<u32> {
        let tables = self
            .schema
            .iter()
            .enumerate()
            .map(|(index, (name, _))| format!("{name} AS ({})", self.rows(index, "mask")));
        let tables = list(&tables.collect::<Vec<_>>());
        let answers = self.db.lines(&format!(
            "SELECT dense_rank() OVER (ORDER BY (WITH {tables} SELECT array_agg(q::text ORDER BY q::text) FROM ({query}) q))
             FROM generate_series(0, {}) mask ORDER BY mask",
            (1 << self.tuples.len()) - 1
        ));
        answers.iter().map(|answer| answer.parse().unwrap()).collect()
    }

    fn load(&mut self, database: usize) {
        for (index, (table, _)) in self.schema.iter().enumerate() {
            let rows = self.rows(index, &database.to_string());
            self.db.run(&format!("DELETE FROM {table}; INSERT INTO {table} {rows}"));
        }
    }

    fn covered(&self, table: usize, holds: impl Fn(&[i32]) -> bool) -> usize {
        let own = self
            .tuples
            .iter()
            .enumerate()
            .filter(|(_, (owner, tuple))| *owner == table && holds(tuple));
        own.map(|(bit, _)| 1 << bit).sum()
    }

    /// Sets prices of every kind, and returns each view's tuples and price.
    fn set_prices(&mut self, random: &mut ChaCha8Rng, are_all_priced: bool) -> Vec<(usize, u32)> {
        let (mut views, mut script) = (Vec::new(), String::from("DELETE FROM pricing.view_price"));
        let most = *[2, 4, 9].choose(random).unwrap();
        for (index, (table, attributes)) in self.schema.iter().enumerate() {
            let mut sets: Vec<Vec<usize>> = (0..attributes.len())
                .filter(|_| are_all_priced || random.random_bool(0.7))
                .map(|a| vec![a])
                .collect();
            if sets.is_empty() || attributes.len() > 1 && sets.len() == 1 && random.random_bool(0.3)
            {
                sets.push((0..attributes.len().min(2)).collect());
            }
            for set in sets {
                let names = list(&set.iter().map(|a| attributes[*a].0).collect::<Vec<_>>());
                let columns: Vec<&[i32]> = set.iter().map(|a| attributes[*a].1).collect();
                let (split, way) = (
                    random.random_range(2..=3),
                    if set.len() > 1 { 3 } else { random.random_range(0..6) },
                );
                let mut price = || random.random_range(1..=most);
                let mut sell = |call: String, price: u32, holds: &dyn Fn(i32) -> bool| {
                    script += &format!("; SELECT pricing.{call}, {price})");
                    views.push((self.covered(index, |tuple| holds(tuple[set[0]])), price));
                };
                if way == 0 {
                    sell(
                        format!("set_range_price('{table}', '{names}', NULL, '{split}'"),
                        price(),
                        &|v| v < split,
                    );
                    sell(
                        format!("set_range_price('{table}', '{names}', '{split}', '4'"),
                        price(),
                        &|v| v >= split,
                    );
                    continue;
                }
                if way == 1 {
                    let group = [columns[0][0], 3.min(*columns[0].last().unwrap())];
                    sell(
                        format!("set_group_price('{table}', '{names}', ARRAY{group:?}::text[]"),
                        price() + 1,
                        &|v| group.contains(&v),
                    );
                }
                let uniform = price();
                script += &format!(
                    "; SELECT pricing.set_view_price('{table}', '{{{names}}}', {uniform})"
                );
                for value in product(&columns) {
                    let own = if way > 2 { price() } else { uniform };
                    if own != uniform {
                        script += &format!(
                            "; SELECT pricing.set_view_price('{table}', '{{{names}}}', {own}, '{{{}}}')",
                            list(&value)
                        );
                    }
                    views.push((
                        self.covered(index, |tuple| {
                            set.iter().map(|a| tuple[*a]).eq(value.iter().copied())
                        }),
                        own,
                    ));
                }
            }
        }
        self.db.run(&script);
        views
    }

    /// Each set of tuples that some views cover, with the least price of those, cheapest first.
    fn covers(&self, views: &[(usize, u32)]) -> Vec<(u32, usize)> {
        let mut prices = vec![u32::MAX; 1 << self.tuples.len()];
        prices[0] = 0;
        for (tuples, price) in views {
            for covered in 0..prices.len() {
                prices[covered | tuples] =
                    prices[covered | tuples].min(prices[covered].saturating_add(*price));
            }
        }
        let mut covers: Vec<(u32, usize)> =
            prices.into_iter().zip(0..).filter(|(price, _)| *price < u32::MAX).collect();
        covers.sort_unstable();
        covers
    }

    fn random_database(&self, random: &mut ChaCha8Rng) -> usize {
        let density = *[0.2, 0.5, 0.8].choose(random).unwrap();
        (0..self.tuples.len()).filter(|_| random.random_bool(density)).map(|bit| 1 << bit).sum()
    }
}

fn list(items: &[impl ToString]) -> String {
    items.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}

fn product(columns: &[&[i32]]) -> Vec<Vec<i32>> {
    columns.iter().fold(vec![Vec::new()], |tuples, column| {
        tuples
            .iter()
            .flat_map(|tuple| column.iter().map(move |value| [&tuple[..], &[*value]].concat()))
            .collect()
    })
}

fn arbitrage_price(
    covers: &[(u32, usize)],
    bundle: &[&[u32]],
    database: usize,
    is_valid: impl Fn(usize) -> bool,
) -> f64 {
    let determines = |covered: usize| {
        let others = (0..bundle[0].len())
            .filter(|other| other & covered == database & covered && is_valid(*other));
        others
            .into_iter()
            .all(|other| bundle.iter().all(|answers| answers[other] == answers[database]))
    };
    covers
        .iter()
        .find(|(_, covered)| determines(*covered))
        .expect("all views determine everything")
        .0
        .into()
}

fn check_exactly(schema: &'static Schema, queries: &[&str]) {
    let mut market = Market::new(schema, "");
    let answers: Vec<Vec<u32>> = queries.iter().map(|query| market.answers(query)).collect();
    let mut by_highs = 0;
    for seed in seeds(0..30) {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let (database, views) =
            (market.random_database(&mut random), market.set_prices(&mut random, false));
        let covers = market.covers(&views);
        market.load(database);
        // Every other seed goes to HiGHS where a few cases would do.
        market.db.run(&format!("SET pricing.force_shortcuts = {}", seed % 2 == 1));
        for (query, own) in queries.iter().zip(&answers) {
            let price = arbitrage_price(&covers, &[own], database, |_| true);
            assert_eq!(market.db.price(query), price, "seed {seed}: {query}");
            by_highs += usize::from(seed % 2 == 1 && market.db.uses_method(query, "highs"));
        }
        for _ in 0..10 {
            let picked = [0; 3].map(|_| random.random_range(0..queries.len()));
            let price = arbitrage_price(
                &covers,
                &picked.map(|index| &answers[index][..]),
                database,
                |_| true,
            );
            assert_eq!(
                market.db.bundle_price(&picked.map(|index| queries[index])),
                price,
                "seed {seed}: {picked:?}"
            );
        }
    }
    assert_enough(by_highs, 1, "forced prices come from HiGHS");
}

#[test]
fn prices_are_those_of_the_cheapest_determining_views() {
    check_exactly(SCHEMA, QUERIES);
}

#[test]
fn so_they_are_on_a_wider_table() {
    check_exactly(WIDE, WIDE_QUERIES);
}

#[test]
fn what_is_no_union_of_joins_costs_at_least_its_arbitrage_price() {
    let mut market = Market::new(SCHEMA, "");
    let answers: Vec<Vec<u32>> = BOUNDED.iter().map(|query| market.answers(query)).collect();
    for seed in seeds(0..30) {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let (database, views) =
            (market.random_database(&mut random), market.set_prices(&mut random, false));
        market.load(database);
        let (covers, everything) =
            (market.covers(&views), market.db.bundle_price(&["TABLE r", "TABLE s", "TABLE t"]));
        for (query, own) in BOUNDED.iter().zip(&answers) {
            let least = arbitrage_price(&covers, &[own], database, |_| true);
            assert!((least..=everything).contains(&market.db.price(query)), "seed {seed}: {query}");
        }
    }
}

#[test]
fn a_key_gives_a_price_between_the_optimum_and_that_without_it() {
    for (schema, queries, table, key, width) in [
        (SCHEMA, QUERIES, 1, "s ADD UNIQUE (a)", 1),
        (WIDE, WIDE_QUERIES, 0, "w ADD UNIQUE (a, b)", 2),
    ] {
        let mut market = Market::new(schema, &format!("ALTER TABLE {key}"));
        let answers: Vec<Vec<u32>> = queries.iter().map(|query| market.answers(query)).collect();
        let own = market.tuples.iter().filter(|(owner, _)| *owner == table);
        let rivals: Vec<usize> = own
            .map(|(_, tuple)| market.covered(table, |other| other[..width] == tuple[..width]))
            .collect();
        let is_valid =
            |database: usize| rivals.iter().all(|rivals| (database & rivals).count_ones() <= 1);
        let mut discounts = 0;
        for seed in seeds(0..800 / queries.len() as u64) {
            let mut random = ChaCha8Rng::seed_from_u64(seed);
            let database = std::iter::repeat_with(|| market.random_database(&mut random))
                .find(|d| is_valid(*d))
                .unwrap();
            let views = market.set_prices(&mut random, seed % 2 == 0);
            let covers = market.covers(&views);
            market.load(database);
            for (query, own) in queries.iter().zip(&answers) {
                let least = arbitrage_price(&covers, &[own], database, is_valid);
                let (price, most) =
                    (market.db.price(query), arbitrage_price(&covers, &[own], database, |_| true));
                assert!(
                    (least..=most).contains(&price),
                    "seed {seed}: {query}: {least} <= {price} <= {most}"
                );
                discounts += usize::from(price < most);
            }
        }
        assert_enough(discounts, 1, &format!("prices are lower after {key}"));
    }
}

#[test]
fn fair_shares_follow_the_best_cheapest_set_for_each_seller() {
    let mut market = Market::new(SCHEMA, "");
    market.db.run("SELECT pricing.drop_dataset('d')");
    for (table, attributes) in SCHEMA {
        let seller = market.db.role("seller");
        market.db.run(&format!("ALTER TABLE {table} OWNER TO {seller}"));
        market.db.sell_by("view", table, table, "");
        for (name, column) in *attributes {
            market.db.run(&format!(
                "SELECT pricing.set_domain('{table}', '{name}', ARRAY{column:?}::text[])"
            ));
        }
    }
    let queries: Vec<&str> = QUERIES
        .iter()
        .copied()
        .filter(|query| query.contains("JOIN t") || query.contains("r, "))
        .collect();
    let answers: Vec<Vec<u32>> = queries.iter().map(|query| market.answers(query)).collect();
    let mut by_highs = 0;
    for seed in seeds(0..16) {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let (database, views) =
            (market.random_database(&mut random), market.set_prices(&mut random, false));
        let covers = market.covers(&views);
        market.load(database);
        market.db.run(&format!("SET pricing.force_shortcuts = {}", seed % 2 == 1));
        for (query, own) in queries.iter().zip(&answers) {
            let price = arbitrage_price(&covers, &[own], database, |_| true);
            let determines = |covered: usize| {
                (0..own.len()).all(|d| d & covered != database & covered || own[d] == own[database])
            };
            let cheapest: Vec<usize> = covers
                .iter()
                .filter(|(p, c)| f64::from(*p) == price && determines(*c))
                .map(|(_, c)| *c)
                .collect();
            let best = |table: usize| {
                let part = |covered: &usize| {
                    covers
                        .iter()
                        .find(|(_, c)| *c == covered & market.covered(table, |_| true))
                        .unwrap()
                        .0
                };
                f64::from(cheapest.iter().map(part).max().unwrap())
            };
            let bests = [0, 1, 2].map(best);
            by_highs += usize::from(seed % 2 == 1 && market.db.uses_method(query, "highs"));
            let shares = market
                .db
                .lines(&format!("SELECT dataset, amount FROM pricing.revenue_shares($${query}$$)"));
            for (dataset, share) in shares.iter().map(|line| line.split_once('|').unwrap()) {
                let due = price * bests["rst".find(dataset).unwrap()]
                    / bests.iter().sum::<f64>().max(1.0);
                assert!(
                    (share.parse::<f64>().unwrap() - due).abs() < 2e-6,
                    "seed {seed}: {query}: {shares:?} {bests:?}"
                );
            }
            assert!(
                market.db.holds(&format!(
                    "sum(amount) = {price} FROM pricing.revenue_shares($${query}$$)"
                ))
            );
        }
    }
    assert_enough(by_highs, 1, "forced prices come from HiGHS");
}

/// Lemma 5.1, and that a bundle history charges the bundle's price exactly.
#[test]
fn histories_lie_between_the_bundle_and_the_list_prices() {
    let mut market = Market::new(SCHEMA, "SELECT pricing.deposit('postgres', 1000000)");
    let mut savings = 0;
    for seed in seeds(0..12) {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let database = market.random_database(&mut random);
        market.set_prices(&mut random, false);
        market.load(database);
        let sequence = [0; 4].map(|_| *QUERIES.choose(&mut random).unwrap());
        let [bundle, views, oblivious] = ["bundle", "views", "none"].map(|history| {
            market.db.run(&format!(
                "SELECT pricing.use_view_pricing('d', '{history}', reset_history => true)"
            ));
            let before = market.db.balance();
            for query in sequence {
                let (due, balance) = (market.db.quote(query), market.db.balance());
                market.db.buy(query);
                assert_eq!(balance - market.db.balance(), due);
            }
            assert!(
                history == "none" || sequence.iter().all(|query| market.db.quote(query) == 0.0),
                "seed {seed}"
            );
            before - market.db.balance()
        });
        assert_eq!(bundle, market.db.bundle_price(&sequence), "seed {seed}");
        assert_eq!(oblivious, sequence.iter().map(|query| market.db.price(query)).sum::<f64>());
        assert!(bundle <= views && views <= oblivious && oblivious <= 4.0 * bundle, "seed {seed}");
        savings += usize::from(bundle < views);
    }
    assert_enough(savings, 1, "bundles cost less than their views");
}

#[test]
fn the_check_lists_just_the_views_that_others_undercut() {
    let mut market = Market::new(WIDE, "");
    let mut found = 0;
    for seed in seeds(0..30) {
        let views = market.set_prices(&mut ChaCha8Rng::seed_from_u64(seed), false);
        let covers = market.covers(&views);
        let cheapest = |tuples: usize| {
            covers.iter().find(|(_, covered)| covered & tuples == tuples).unwrap().0
        };
        let mut expected: Vec<(u32, u32)> = views
            .iter()
            .filter(|(tuples, _)| *tuples != 0)
            .map(|(tuples, price)| (*price, cheapest(*tuples)))
            .collect();
        expected.retain(|(price, cheaper)| cheaper < price);
        expected.sort_unstable();
        let listed = market
            .db
            .lines("SELECT price::int, cheaper_price::int FROM pricing.check_view_prices('d') ORDER BY 1, 2");
        assert_eq!(
            listed,
            expected.iter().map(|(a, b)| format!("{a}|{b}")).collect::<Vec<_>>(),
            "seed {seed}"
        );
        found += listed.len();
    }
    assert_enough(found, 1, "views are undercut");
}

#[test]
fn a_ceiling_is_never_below_the_price() {
    let mut market = Market::new(SCHEMA, "");
    market.db.run("SELECT pricing.alter_dataset('d', quotes => 'ceiling')");
    let mut buyer = market.db.buyer("d", 0.0);
    for seed in seeds(0..6) {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        market.set_prices(&mut random, false);
        let ceilings: Vec<f64> =
            QUERIES.iter().chain(BOUNDED).map(|query| buyer.price(query)).collect();
        market.load(market.random_database(&mut random));
        for (query, ceiling) in QUERIES.iter().chain(BOUNDED).zip(ceilings) {
            assert!(
                buyer.quote(query) == ceiling && market.db.price(query) <= ceiling,
                "seed {seed}: {query}"
            );
        }
    }
}
