//! Look-ups in sorted groups, slices, steady rows and recursion against the oracle, and the work
//! that they save.

use pg_test::database::price_of;
use pg_test::generate::analytics::{Analytics, TABLES};
use pg_test::oracle::Case;
use pg_test::{Database, answers, oracle};

use crate::{assert_enough, seeds};

#[test]
fn generated_queries_match_the_oracle() {
    let labels =
        ["window", "order statistics", "collections", "recompute", "slices", "steady", "recursion"];
    let (mut runs, mut total, mut with_conflicts) = (labels.map(|_| 0), 0, 0);
    for seed in seeds(0..4) {
        println!("seed {seed}");
        let mut analytics = Analytics::new(seed);
        let mut db = Database::new(&analytics.schema());
        db.sell("d", TABLES, 120);
        let queries: Vec<String> = (0..60).map(|_| analytics.query()).collect();
        let cases = Vec::from_iter(queries.iter().map(|query| Case::meaning(query, query)));
        let coverage = oracle::check(&mut db, "d", &cases);
        assert_eq!(coverage.failing, 0);
        for (count, label) in runs.iter_mut().zip(labels) {
            *count += coverage.forced.get(label).unwrap_or(&0);
        }
        (total, with_conflicts) = (total + queries.len(), with_conflicts + coverage.with_conflicts);
    }
    for (count, label) in runs.into_iter().zip(labels) {
        assert_enough(count, 4, &format!("queries log \"{label}\""));
    }
    assert_enough(with_conflicts, total * 3 / 4, "queries have a conflict");
}

#[test]
fn answers_are_valid_where_the_floor_reads_what_the_price_computed() {
    for seed in seeds(0..2) {
        let mut analytics = Analytics::new(seed);
        let mut db = Database::new(&analytics.schema());
        let mut queries: Vec<String> = (0..40).map(|_| analytics.query()).collect();
        // The check has to parse what has an order.
        queries.retain(|query| !query.contains("EXCLUDE"));
        queries.push(
            "SELECT g, s, sum(n), count(*), max(k), grouping(s) FROM fact GROUP BY CUBE (g, s)"
                .into(),
        );
        let sold = answers::check_with(&mut db, &queries, |db, model| {
            db.sell_under(model, "d", TABLES);
            if model == "support" {
                db.run("SELECT pricing.alter_dataset('d', floor => 0.5)");
            }
        });
        assert_eq!(sold[0], queries.len());
    }
}

#[test]
fn variances_and_regressions_of_floats_follow_values_that_are_not_finite() {
    let mut db = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, g int, x float8, y real);
         INSERT INTO t VALUES (1, 1, 1, 2), (2, 1, 3, 2), (3, 1, NULL, 8), (4, 2, 'NaN', 1), (5, 2, 1, 4),
                              (6, 2, 5, NULL), (7, 3, 3, 'Infinity'), (8, 3, 0, 0), (9, 4, -3, 4)",
    );
    db.sell("d", "t", 300);
    let queries =
        ["var_pop(x)", "stddev(y)", "covar_pop(y, x)", "regr_slope(y, x), regr_count(y, x)"]
            .map(|calls| format!("SELECT g, ARRAY[{calls}]::numeric(12, 6)[] FROM t GROUP BY g"));
    oracle::check_each(&mut db, "d", &oracle::cases(&queries));

    let floats = "(VALUES (1e308::float8, 5e-324::float8), (-1e308, 0.1), (-7.25, 1e300), (3, -0.1)) AS v (x, y)";
    let sums =
        ["x", "y", "x * x", "y * y", "x * y"].map(|term| format!("sum(-3 * {term})")).join(", ");
    assert!(db.holds(&format!(
        "(SELECT pricing.exact_sums(x, y, -3) FROM {floats})
         = (SELECT ARRAY[{sums}] FROM (SELECT pricing.exact_value(x), pricing.exact_value(y) FROM {floats}) AS e (x, y))"
    )));
}

/// 20,000 rows, with 2,000 neighbors.
fn sales() -> Database {
    let mut db = Database::new(
        "CREATE TABLE sale AS SELECT n AS id, n / 3 AS parent, n % 4 AS region, hashint4(n) & 65535 AS amount
         FROM generate_series(1, 20000) n; ALTER TABLE sale ADD PRIMARY KEY (id); ANALYZE",
    );
    db.sell("d", "sale", 2000);
    db
}

#[test]
fn a_neighbor_that_changes_much_of_the_answer_takes_little_work() {
    let mut db = sales();
    // Rerunning a query on its 2,000 neighbors would be a hundred times this.
    db.run("SET pricing.max_rerun_rows = 400000");
    let queries = [
        "SELECT id, rank() OVER (ORDER BY amount), sum(amount) OVER (PARTITION BY region ORDER BY id) FROM sale",
        "SELECT id, amount::numeric / (SELECT sum(amount) FROM sale) FROM sale",
        "SELECT id, round(amount - avg(amount) OVER (PARTITION BY region)) FROM sale",
        "SELECT id FROM (SELECT id, amount / avg(amount) OVER () AS ratio FROM sale) s WHERE ratio > 1.9",
        "SELECT tile, min(amount) FROM (SELECT amount, ntile(10) OVER (ORDER BY amount) AS tile FROM sale) s GROUP BY 1",
        "SELECT region, percentile_cont(0.5) WITHIN GROUP (ORDER BY amount), array_agg(amount ORDER BY id) FROM sale GROUP BY 1",
        "WITH RECURSIVE r AS (SELECT 1 AS id, 0 AS depth UNION ALL SELECT s.id, depth + 1 FROM r JOIN sale s ON parent = r.id AND s.id > 1) TABLE r",
    ];
    oracle::check_sample(&mut db, "d", &oracle::cases(&queries), 200).all_with_conflicts();
}

#[test]
fn a_join_that_would_reread_too_much_is_refused() {
    let mut db = sales();
    // No row can be shown to be steady, and nothing of it is in the answer.
    let query =
        price_of("SELECT count(*) FROM sale WHERE amount % (SELECT sum(amount) FROM sale) = 1");
    db.run("SET pricing.max_rerun_rows = 1e6");
    assert!(db.fails("54000", &query).message().contains("join"));
    // With the trial and the others in batches of their own, it has the same price.
    let prices = ["1e8", "1e12"]
        .map(|limit| db.value(&format!("SET pricing.max_rerun_rows = {limit}; {query}")));
    assert_eq!(prices[0], prices[1]);
    db.run("SET pricing.max_rerun_rows = 1e8");
    db.fails(
        "22012",
        &price_of(
            "SELECT 1 / count(*) FROM sale WHERE amount % (SELECT sum(amount) FROM sale) = -1",
        ),
    );
}

#[test]
fn a_row_is_not_steady_where_only_the_corners_agree() {
    let mut db = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, f float8, n numeric, ns bigint);
         INSERT INTO t SELECT i, 0, 0, 1 FROM generate_series(1, 12) i;
         UPDATE t SET (f, n, ns) = ('Infinity', 'Infinity', 3e17) WHERE id = 3;
         CREATE TABLE u (id int PRIMARY KEY, y int);
         INSERT INTO u VALUES (1, -2), (2, -1), (3, 1), (4, 2), (5, 1), (6, 0), (7, 1)",
    );
    db.sell("d", "t,u", 200);
    let queries = [
        "SELECT id FROM t WHERE (ns + (SELECT sum(y)::numeric + 3 FROM u)) / 10 > 30000000000000000",
        "SELECT id FROM t WHERE f * (SELECT sum(y)::float8 FROM u) <= f",
        "SELECT id FROM t WHERE n * (SELECT sum(y)::numeric FROM u) <= n",
        "SELECT id, (id * 1e-30)::real * (SELECT ((sum(y) - 2.99999) * 1e-12)::real FROM u) > 1 FROM t",
        "SELECT id, (SELECT ((sum(y) - 2.99999) * 1e-12)::real FROM u) / (id * 1e30)::real > 1 FROM t",
    ];
    oracle::check(&mut db, "d", &oracle::cases(&queries)).all_with_conflicts();
}

#[test]
fn a_recursive_term_reads_its_work_table_through_a_with_as_it_likes() {
    let mut db = Database::new(
        "CREATE TABLE u AS SELECT n AS id, n / 2 AS parent, n % 2 AS g FROM generate_series(1, 9) n;
         ALTER TABLE u ADD PRIMARY KEY (id)",
    );
    let queries = [
        "WITH w AS (TABLE r) SELECT id FROM u WHERE parent IN (TABLE w)",
        "WITH w AS (TABLE r) SELECT id FROM u, w AS a, w AS b WHERE parent = a.i AND b.i <= a.i",
        "WITH w AS (TABLE r) SELECT id FROM u LEFT JOIN w ON parent = i WHERE i IS NOT NULL",
        "SELECT max(id) FROM u, (TABLE r) w WHERE parent = i GROUP BY ROLLUP (g)",
    ]
    .map(|step| format!("WITH RECURSIVE r (i) AS (SELECT 1 UNION ({step})) TABLE r"));
    let sold = answers::check_with(&mut db, &queries, |db, model| db.sell_under(model, "d", "u"));
    assert_eq!(sold[0], queries.len());
    db.sell("d", "u", 100);
    oracle::check(&mut db, "d", &oracle::cases(&queries)).all_with_conflicts();
}
