//! The search and its estimates, against joins that PostgreSQL runs.

use pg_test::Database;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{assert_enough, seeds};

const KEYS: usize = 4;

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
        db.run(&format!("CREATE TABLE t{table} AS SELECT n AS id{table}, floor(random() * 4)::int AS v{table}{columns} FROM generate_series(1, 7) n;
                         ALTER TABLE t{table} ADD PRIMARY KEY (id{table})"));
    }
    db.sell_by("tuple", "d", "t0,t1,t2,t3,t4", "");
    db.run("SELECT pricing.set_row_price(t, (n * n)::text) FROM unnest('{t0,t1,t2,t3,t4}'::regclass[]) WITH ORDINALITY AS s (t, n)");
    (db, keys)
}

/// A join's FROM clause, its price, and the sum of its edges' informativeness as SQL.
type Choice = (String, usize, String);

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
        let from: Vec<String> = tables.iter().map(|table| format!("t{table}")).collect();
        let mut partial = vec![(
            format!("{} WHERE true", from.join(", ")),
            tables.iter().map(|t| 7 * (t + 1) * (t + 1)).sum(),
            "0".to_owned(),
        )];
        for (a, b) in edges {
            let shared = shared((a, b));
            let extend = |(join, price, weight): &Choice, subset: usize| {
                let side = |table| {
                    let chosen = shared.iter().enumerate().filter(|(i, _)| subset >> i & 1 == 1);
                    format!(
                        "ROW({})",
                        chosen
                            .map(|(_, key)| format!("t{table}.k{key}"))
                            .collect::<Vec<_>>()
                            .join(", ")
                    )
                };
                let (left, right) = (side(a), side(b));
                let informativeness = format!(
                    "(SELECT pricing.join_informativeness({left}, {right}) FROM t{a} FULL JOIN t{b} ON {left} = {right})"
                );
                (
                    format!("{join} AND {left} = {right}"),
                    *price,
                    format!("{weight} + {informativeness}"),
                )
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
        for (join, price, weight) in
            choices.iter().filter(|(_, price, _)| *price <= 300 || terminals.len() == 3)
        {
            expected.extend(db.lines(&format!(
                "SELECT round(c::numeric, 8), round(w::numeric, 8), n, {price} FROM (SELECT pricing.correlation({measure}), count(*), {weight} FROM {join}) j (c, n, w)
                 WHERE n > 0 AND w <= 1.2345"
            )));
        }
        let ask = |search: &str| {
            format!(
                "SELECT round(correlation::numeric, 8), round(join_informativeness::numeric, 8), join_rows, price::int
                 FROM pricing.recommend({request}, max_informativeness => 1.2345, top => 1000, search => '{search}')"
            )
        };
        if expected.is_empty() {
            // The budget is to blame only if it rules out a join.
            let error = db.try_rows(&ask("exhaustive")).expect_err("no option qualifies");
            let is_dear = terminals.len() < 3 && choices.iter().any(|(_, price, _)| *price > 300);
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
    let numbers =
        |line: &str| line.split('|').map(|number| number.parse().unwrap()).collect::<Vec<f64>>();
    let mut mean_errors = |rate: f64| {
        let mut errors = [0.0; 4];
        for seed in 0..5 {
            db.run(&format!(
                "SELECT pricing.build_join_graph('d', {rate}, {seed}, min_rows => 0, max_join_rows => 100000, max_rate => {rate})"
            ));
            let found = db.value("SELECT correlation, join_rows, quality, join_informativeness FROM pricing.recommend('{y}', 100, '{x}')");
            (0..4).for_each(|i| {
                errors[i] += (numbers(&found)[i] / numbers(&truth)[i] - 1.0).abs() / 5.0
            });
        }
        errors
    };
    let [coarse, fine, whole] = [0.1, 0.6, 1.0].map(&mut mean_errors);
    for i in 0..4 {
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
