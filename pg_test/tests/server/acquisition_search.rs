//! The search and its estimates, against joins that PostgreSQL runs.

use pg_test::Database;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{assert_enough, seeds};

const KEYS: usize = 4;
const ROWS: [usize; 5] = [7, 6, 8, 7, 7];

/// Five small tables that each have a value `v<n>` and some of the keys `k0` to `k3`.
fn market(seed: u64) -> (Database, Vec<Vec<usize>>) {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let keys: Vec<Vec<usize>> = (0..5)
        .map(|table| {
            (0..KEYS).filter(|key| table % KEYS == *key || random.random_bool(0.3)).collect()
        })
        .collect();
    let mut db = Database::new(&format!("SELECT setseed({seed} % 1000000 / 1e6)"));
    for (table, keys) in keys.iter().enumerate() {
        let columns: String = keys
            .iter()
            .map(|key| format!(", nullif(floor(random() * {}), 4)::int AS k{key}", 3 + key))
            .collect();
        db.run(&format!("CREATE TABLE t{table} AS SELECT n AS id{table}, floor(random() * 4)::int AS v{table}{columns} FROM generate_series(1, {}) n;
                         ALTER TABLE t{table} ADD PRIMARY KEY (id{table})", ROWS[table]));
    }
    db.sell_by("tuple", "d", "t0,t1,t2,t3,t4", "");
    db.run("SELECT pricing.set_row_price(t, (n * n)::text) FROM unnest('{t0,t1,t2,t3,t4}'::regclass[]) WITH ORDINALITY AS s (t, n)");
    for (a, b) in (0..5).flat_map(|a| (0..a).map(move |b| (a, b))) {
        for key in keys[a].iter().filter(|key| keys[b].contains(key) && is_declared(a, b, **key)) {
            db.run(&format!(
                "SELECT pricing.declare_join('t{a}', '{{k{key}}}', 't{b}', '{{k{key}}}')"
            ));
        }
    }
    (db, keys)
}

fn is_declared(a: usize, b: usize, key: usize) -> bool {
    (a + b + key).is_multiple_of(3)
}

/// Two tables, the keys that they share, and those that they are joined on.
#[derive(Clone)]
struct Edge {
    ends: [usize; 2],
    shared: Vec<usize>,
    keys: Vec<usize>,
}

impl Edge {
    fn sides(&self) -> [String; 2] {
        self.ends.map(|table| {
            let columns: Vec<_> = self.keys.iter().map(|key| format!("t{table}.k{key}")).collect();
            format!("ROW({})", columns.join(", "))
        })
    }

    fn informativeness(&self) -> String {
        let ([a, b], [left, right]) = (self.ends, self.sides());
        format!(
            "(SELECT pricing.join_informativeness({left}, {right}) FROM t{a} FULL JOIN t{b} ON {left} = {right})"
        )
    }

    fn declares_one_of(&self, keys: &[usize]) -> bool {
        keys.iter().any(|key| is_declared(self.ends[0], self.ends[1], *key))
    }
}

#[derive(Clone)]
struct Choice {
    tables: Vec<usize>,
    edges: Vec<Edge>,
}

impl Choice {
    /// What follows FROM.
    fn clauses(&self) -> String {
        let tables: Vec<_> = self.tables.iter().map(|table| format!("t{table}")).collect();
        let conditions: Vec<_> = self.edges.iter().map(|edge| edge.sides().join(" = ")).collect();
        format!("{} WHERE {}", tables.join(", "), conditions.join(" AND "))
    }

    fn price(&self) -> usize {
        self.tables.iter().map(|t| ROWS[*t] * (t + 1) * (t + 1)).sum()
    }

    fn informativeness(&self) -> String {
        self.edges.iter().map(Edge::informativeness).collect::<Vec<_>>().join(" + ")
    }

    fn undeclared(&self) -> usize {
        self.edges.iter().filter(|edge| !edge.declares_one_of(&edge.keys)).count()
    }
}

/// Tries every set of edges for a tree whose leaves are among the terminals, and every set of
/// keys on each.
fn choices(keys: &[Vec<usize>], terminals: &[usize]) -> Vec<Choice> {
    let shared = |(a, b): (usize, usize)| {
        keys[a].iter().copied().filter(|key| keys[b].contains(key)).collect::<Vec<_>>()
    };
    let pairs: Vec<(usize, usize)> = (0..5)
        .flat_map(|a| (0..a).map(move |b| (a, b)))
        .filter(|pair| !shared(*pair).is_empty())
        .collect();
    let mut choices = Vec::new();
    for set in 1..1_u32 << pairs.len() {
        let edges: Vec<(usize, usize)> =
            (0..pairs.len()).filter(|i| set >> i & 1 == 1).map(|i| pairs[i]).collect();
        let degree =
            |table: usize| edges.iter().filter(|(a, b)| table == *a || table == *b).count();
        let tables: Vec<usize> = (0..5).filter(|table| degree(*table) > 0).collect();
        let mut reached = vec![terminals[0]];
        for (a, b) in edges.iter().cycle().take(25) {
            if reached.contains(a) != reached.contains(b) {
                reached.push(if reached.contains(a) { *b } else { *a });
            }
        }
        let is_tree = reached.len() == tables.len() && edges.len() + 1 == tables.len();
        if !is_tree
            || (0..5).any(|table| {
                if terminals.contains(&table) { degree(table) == 0 } else { degree(table) == 1 }
            })
        {
            continue;
        }
        let mut partial = vec![Choice { tables, edges: Vec::new() }];
        for (a, b) in edges {
            let shared = shared((a, b));
            let extend = |choice: &Choice, subset: usize| {
                let chosen = (0..shared.len()).filter(|i| subset >> i & 1 == 1);
                let keys = chosen.map(|i| shared[i]).collect();
                let mut choice = choice.clone();
                choice.edges.push(Edge { ends: [a, b], shared: shared.clone(), keys });
                choice
            };
            partial = partial
                .iter()
                .flat_map(|choice| (1..1 << shared.len()).map(|subset| extend(choice, subset)))
                .collect();
        }
        choices.extend(partial);
    }
    choices
}

#[test]
fn exhaustive_search_lists_every_join_as_postgresql_measures_it() {
    let mut compared = 0;
    for seed in seeds(0..12) {
        let (mut db, keys) = market(seed);
        // A limit this low has the larger joins counted, and not listed.
        db.run("SELECT pricing.build_join_graph('d', max_join_rows => 100)");
        let (terminals, request, measure) = match seed % 3 {
            0 => (&[0, 1][..], "'{v1}', 300, '{v0}'", "v0, v1"),
            1 => (&[2, 4][..], "'{v2,v4}', 300, kind => 'categorical'", "v2, v4, 'categorical'"),
            _ => (&[0, 3, 4][..], "'{v3,v4}', 1000, '{v0}'", "v0, (v3, v4)"),
        };
        let choices = choices(&keys, terminals);
        let mut expected = Vec::new();
        for choice in choices.iter().filter(|choice| choice.price() <= 300 || terminals.len() == 3)
        {
            let (join, price, weight) =
                (choice.clauses(), choice.price(), choice.informativeness());
            expected.extend(db.lines(&format!(
                "SELECT round(c::numeric, 8), round(w::numeric, 8), n, {price} FROM (SELECT pricing.correlation({measure}), count(*), {weight} FROM {join}) j (c, n, w)
                 WHERE n > 0 AND w <= 1.2345"
            )));
        }
        let ask = |search: &str| {
            format!(
                "SELECT round(correlation::numeric, 8), round(join_informativeness::numeric, 8), join_rows, price::int
                 FROM pricing.recommend({request}, max_informativeness => 1.2345, top => 1000, search => '{search}', objective => 'correlation')"
            )
        };
        if expected.is_empty() {
            // The budget is to blame only if it rules out a join.
            let error = db.try_rows(&ask("exhaustive")).expect_err("no option qualifies");
            let is_dear = terminals.len() < 3 && choices.iter().any(|choice| choice.price() > 300);
            let code = error.code().code();
            assert!(code == "22023" || code == "53400" && is_dear, "seed {seed}: {code}: {error}");
            continue;
        }
        expected.sort_by(|a, b| b.cmp(a));
        for search in ["exhaustive", "full"] {
            let mut found = db.lines(&ask(search));
            assert_eq!(found[0][..10], expected[0][..10], "seed {seed}");
            found.sort_by(|a, b| b.cmp(a));
            assert_eq!(found, expected, "seed {seed}");
        }
        let walked = db.lines(&ask("mcmc"));
        assert!(
            walked.iter().all(|option| expected.contains(option))
                && walked == db.lines(&ask("mcmc")),
            "seed {seed}"
        );
        assert!(choices.len() > 100 || walked[0][..10] == expected[0][..10], "seed {seed}");
        compared += expected.len();
    }
    assert_enough(compared, 100, "options were compared");
}

fn numbers(line: &str) -> Vec<f64> {
    line.split('|').map(|number| number.parse().unwrap()).collect()
}

/// A join, with its score as docs/acquisition.md defines it.
struct Scored {
    choice: Choice,
    /// Its source and its targets, in order.
    rows: Vec<(f64, String)>,
    score: f64,
}

/// By the distances within all pairs of rows. No value is NULL.
fn strength(rows: &[(f64, String)], is_numeric: bool, independent: f64) -> f64 {
    let distance = |a: f64, b: f64| if is_numeric { (a - b).abs() } else { f64::from(a != b) };
    let spread = |rows: &[(f64, String)]| {
        let sum: f64 = rows.iter().flat_map(|a| rows.iter().map(|b| distance(a.0, b.0))).sum();
        sum / rows.len() as f64
    };
    let classes = || rows.chunk_by(|a, b| a.1 == b.1);
    let explained = 1.0 - classes().map(spread).sum::<f64>() / spread(rows);
    let chance = (classes().count() as f64 - 1.0) / (independent - 1.0);
    if spread(rows) == 0.0 || independent <= 1.0 {
        return 0.0;
    }
    (explained - chance).max(0.0)
}

/// None if the join has no rows.
fn scored(db: &mut Database, choice: Choice, terminals: &[usize], kind: &str) -> Option<Scored> {
    let targets: Vec<_> = terminals[1..].iter().map(|table| format!("v{table}")).collect();
    let (x, y, from) = (terminals[0], targets.join(", "), choice.clauses());
    let row = |line: &String| line.split_once('|').map(|(x, y)| (x.parse().unwrap(), y.to_owned()));
    let lines = db.lines(&format!("SELECT v{x}, {y} FROM {from} ORDER BY {y}, 1"));
    let rows: Vec<(f64, String)> = lines.iter().filter_map(row).collect();
    if rows.is_empty() {
        return None;
    }
    let largest = |tables: &[usize]| tables.iter().map(|t| ROWS[*t]).max().unwrap() as f64;
    let doubts = choice.tables.len() - terminals.len() + choice.undeclared();
    let (mut plausibility, mut capacity) = (0.5_f64.powi(doubts as i32), largest(&choice.tables));
    let mut reached = largest(terminals);
    for edge in &choice.edges {
        let ([a, b], [left, right]) = (edge.ends, edge.sides());
        let pairs = format!("t{a} JOIN t{b} ON {left} = {right}");
        let all = db.number(&format!("SELECT count(*) FROM {pairs}"));
        let many_to_many = db.number(&format!(
            "SELECT count(*) FROM (SELECT count(*) OVER (PARTITION BY id{a}), count(*) OVER (PARTITION BY id{b}) FROM {pairs}) p (m, n)
             WHERE m > 1 AND n > 1"
        ));
        capacity *= (all / ROWS[a].min(ROWS[b]) as f64).min(1.0);
        if edge.ends.iter().any(|t| terminals.contains(t) && ROWS[*t] as f64 == largest(terminals))
        {
            reached = reached.min(all);
        }
        let passes_over = edge.declares_one_of(&edge.shared) && !edge.declares_one_of(&edge.keys);
        if passes_over && many_to_many > all / 2.0 {
            plausibility = 0.0;
        }
    }
    for table in choice.tables.iter().filter(|table| !terminals.contains(table)) {
        let edges: Vec<_> = choice.edges.iter().filter(|edge| edge.ends.contains(table)).collect();
        if edges.len() == 2 && edges[0].keys == edges[1].keys {
            plausibility = 0.0;
        }
    }
    let supported = capacity.min(rows.len() as f64);
    let covered = supported.min(largest(terminals));
    let unrepeated = supported / rows.len() as f64 * (reached / covered).min(1.0);
    let support = (supported / largest(terminals)).min(1.0) * unrepeated;
    let strength = strength(&rows, kind == "numeric", supported * unrepeated);
    let score = plausibility * support * (strength + 0.01);
    Some(Scored { choice, rows, score })
}

#[test]
fn exhaustive_search_ranks_the_distinct_joins_by_the_definition_of_the_score() {
    let (mut compared, mut dropped) = (0, 0);
    for seed in seeds(0..12) {
        let (mut db, keys) = market(seed);
        db.run("SELECT pricing.build_join_graph('d', max_join_rows => 1000)");
        let (terminals, attributes, kind) = match seed % 3 {
            0 => (&[0, 1][..], "v0,v1", "numeric"),
            1 => (&[2, 4][..], "v2,v4", "categorical"),
            _ => (&[0, 3, 4][..], "v0,v3,v4", "numeric"),
        };
        let choices = choices(&keys, terminals).into_iter();
        let mut all: Vec<_> = choices.filter_map(|c| scored(&mut db, c, terminals, kind)).collect();
        all.sort_by_key(|Scored { choice, score, .. }| {
            (
                -(score * 1e13).round() as i64,
                choice.price(),
                choice.tables.len(),
                choice.undeclared(),
            )
        });
        let mut distinct: Vec<&Scored> = Vec::new();
        for join in &all {
            let covers = |better: &&Scored| {
                let (fewer, own) = (&better.choice, &join.choice);
                better.rows == join.rows
                    || fewer.tables.len() < own.tables.len()
                        && fewer.tables.iter().all(|table| own.tables.contains(table))
                        && fewer.undeclared() <= own.undeclared()
            };
            if !distinct.iter().any(covers) {
                distinct.push(join);
            }
        }
        let ask = |search: &str, top: usize| {
            format!(
                "SELECT score, join_rows, price::int
                 FROM pricing.recommend('{{{attributes}}}', 1000, kind => '{kind}', top => {top}, search => '{search}')"
            )
        };
        if all.is_empty() {
            db.fails("22023", &ask("exhaustive", 1));
            continue;
        }
        let has_score = |line: &str, join: &Scored| (numbers(line)[0] - join.score).abs() < 1e-11;
        let is = |line: &str, join: &Scored| {
            has_score(line, join)
                && numbers(line)[1..] == [join.rows.len() as f64, join.choice.price() as f64]
        };
        // A short list lets the search pass over joins that cannot make it.
        for (search, top) in [("exhaustive", 1000), ("full", 1000), ("exhaustive", 1), ("full", 3)]
        {
            let found = db.lines(&ask(search, top));
            assert_eq!(found.len(), distinct.len().min(top), "seed {seed}");
            for (line, join) in found.iter().zip(&distinct) {
                assert!(has_score(line, join), "seed {seed}: {line} for {}", join.score);
                assert!(all.iter().any(|join| is(line, join)), "seed {seed}: {line}");
            }
        }
        let walked = db.lines(&ask("mcmc", 1000));
        assert!(walked.iter().all(|line| all.iter().any(|join| is(line, join))), "seed {seed}");
        assert!(all.len() > 100 || has_score(&walked[0], &all[0]), "seed {seed}");
        compared += distinct.len();
        dropped += all.len() - distinct.len();
    }
    assert_enough(compared, 20, "options were compared");
    assert_enough(dropped, 50, "options were dropped");
}

/// The tables above are too small to show much beyond chance.
#[test]
fn a_key_join_scores_its_strength_on_the_rows_that_have_both_attributes() {
    let mut strong = 0;
    for seed in seeds(0..6) {
        let mut db = Database::new(&format!(
            "SELECT setseed({seed} % 1000000 / 1e6);
             CREATE TABLE a AS SELECT n AS id, nullif(n % (3 + {seed} % 20), 2) AS y FROM generate_series(0, 29) n; ALTER TABLE a ADD PRIMARY KEY (id);
             CREATE TABLE b AS SELECT id AS a, nullif(floor(coalesce(y, 0) * random() - 2 * random()), 1) AS x FROM a, generate_series(1, 2 + id % 7);
             ALTER TABLE b ADD FOREIGN KEY (a) REFERENCES a"
        ));
        db.sell("d", "a,b", 10);
        let lines =
            db.lines("SELECT x, y FROM a JOIN b ON a = id WHERE (x, y) IS NOT NULL ORDER BY y");
        let rows: Vec<_> =
            lines.iter().map(|line| (numbers(line)[0], numbers(line)[1].to_string())).collect();
        let support = rows.len() as f64 / db.number("SELECT count(*) FROM b");
        // The lower limit has the join counted, and not listed.
        for (kind, most) in [("numeric", 100), ("categorical", 100), ("numeric", 1000)] {
            db.run(&format!("SELECT pricing.build_join_graph('d', max_join_rows => {most})"));
            let found = db.number(&format!(
                "SELECT score FROM pricing.recommend('{{x,y}}', 100, kind => '{kind}')"
            ));
            let strength = strength(&rows, kind == "numeric", rows.len() as f64);
            assert!((found - support * (strength + 0.01)).abs() < 1e-11, "seed {seed}: {kind}");
            strong += usize::from(strength > 0.02);
        }
    }
    assert_enough(strong, 9, "joins had a strength");
}

/// A chain of three tables with a correlation from end to end, and keys that often have no partner.
fn chain() -> Database {
    let mut db = Database::new(
        "SELECT setseed(0.1);
         CREATE TABLE a AS SELECT n AS a_id, n % 5 AS y FROM generate_series(1, 4000) n;
         CREATE TABLE b AS SELECT n AS b_id, 1 + n % 5000 AS a_id FROM generate_series(1, 10000) n;
         CREATE TABLE c AS SELECT n AS c_id, b_id, (1 + b_id % 5000) % 5 * 3 + random() * 9 AS x
         FROM (SELECT n, nullif(floor(random() * 11000), 0)::int AS b_id FROM generate_series(1, 30000) n) s",
    );
    db.sell("d", "a,b,c", 30);
    db
}

#[test]
fn estimates_converge_as_the_rate_goes_to_one() {
    let mut db = chain();
    let join = "SELECT x, y, b_id, a_id FROM c JOIN b USING (b_id) JOIN a USING (a_id)";
    let truth = db.value(&format!(
        "SELECT pricing.correlation(x, y), count(*), pricing.data_quality('{join}'),
                (SELECT pricing.join_informativeness(a.a_id, b.a_id) FROM a FULL JOIN b USING (a_id))
              + (SELECT pricing.join_informativeness(b.b_id, c.b_id) FROM b FULL JOIN c USING (b_id)) FROM ({join}) j"
    ));
    db.run("SELECT pricing.build_join_graph('d')");
    let score =
        db.value("SELECT score FROM pricing.recommend('{y}', 100, '{x}', search => 'full')");
    let truth = format!("{truth}|{score}");
    let mut mean_errors = |rate: f64| {
        let mut errors = [0.0; 5];
        for seed in 0..5 {
            db.run(&format!(
                "SELECT pricing.build_join_graph('d', {rate}, {seed}, min_rows => 0, max_join_rows => 100000, max_rate => {rate})"
            ));
            let found = db.value("SELECT correlation, join_rows, quality, join_informativeness, score FROM pricing.recommend('{y}', 100, '{x}')");
            (0..5).for_each(|i| {
                errors[i] += (numbers(&found)[i] / numbers(&truth)[i] - 1.0).abs() / 5.0
            });
        }
        errors
    };
    let [coarse, fine, whole] = [0.1, 0.6, 1.0].map(&mut mean_errors);
    for i in 0..5 {
        assert!(
            whole[i] < 1e-9 && fine[i] <= coarse[i] && fine[i] < 0.05 && coarse[i] < 0.3,
            "{coarse:?} {fine:?} {whole:?}"
        );
    }
    assert!(fine[0] > 0.0);
}

#[test]
fn one_common_key_does_not_sway_an_estimate() {
    let table = |name: &str, common: i32| {
        format!(
            "CREATE TABLE {name} AS SELECT greatest(n, {common}) AS k, CASE WHEN n <= {common} THEN 2 ELSE n % 2 END::text AS {name}_value
             FROM generate_series(1, 10000) n;"
        )
    };
    // Common on both sides it needs no larger sample. Common on one, it does.
    for (tables, max_rate) in
        [(table("a", 300) + &table("b", 300), 0.3), (table("a", 2000) + &table("b", 0), 1.0)]
    {
        let mut db = Database::new(&format!("{tables} UPDATE b SET b_value = '2' WHERE k = 2000"));
        db.sell("d", "a,b", 10);
        let truth =
            db.number("SELECT pricing.correlation(a_value, b_value) FROM a JOIN b USING (k)");
        for seed in 1..4 {
            db.run(&format!(
                "SELECT pricing.build_join_graph('d', 0.3, {seed}, min_rows => 0, max_rate => {max_rate})"
            ));
            let estimate =
                db.number("SELECT correlation FROM pricing.recommend('{a_value,b_value}', 100)");
            assert!((estimate / truth - 1.0).abs() < 0.3, "{estimate} for {truth}");
        }
    }
}

#[test]
fn a_large_join_is_resampled_evenly() {
    let mut db = Database::new(
        "CREATE TABLE a AS SELECT (n % 10 = 0)::int AS k, n + (n % 10 = 0)::int * 9000 AS x FROM generate_series(1, 3000) n;
         CREATE TABLE b AS SELECT (n % 5 > 0)::int AS k, n % 5 AS y FROM generate_series(1, 3000) n",
    );
    db.sell("d", "a,b", 10);
    db.run("SELECT pricing.build_join_graph('d', max_join_rows => 1000)");
    let ask = |search: &str| {
        format!(
            "SELECT correlation FROM pricing.recommend('{{y}}', 100, '{{x}}', search => '{search}') WHERE join_rows = 2340000"
        )
    };
    let truth = db.number("SELECT pricing.correlation(x, y) FROM a JOIN b USING (k)");
    assert!((db.number(&ask("full")) / truth - 1.0).abs() < 1e-9);
    assert!((db.number(&ask("auto")) / truth - 1.0).abs() < 0.05);
}

#[test]
fn it_samples_more_if_nothing_qualifies_up_to_the_sellers_limit() {
    let mut db = chain();
    let mut buyer = db.buyer("d", 0.0);
    let ask = "SELECT correlation FROM pricing.recommend('{y}', 100, '{x}')";
    db.run("SELECT pricing.build_join_graph('d', 0.002, min_rows => 0, max_rate => 0.004)");
    assert!(buyer.fails("22023", ask).message().contains("too few rows"));
    db.run("SELECT pricing.build_join_graph('d', max_rate => 1)");
    assert!(buyer.number(ask) > 1.0);
}
