//! The four formulas and both samplings against their definitions.

use std::collections::HashMap;

use pg_test::database::{literal, price_of};
use pg_test::generate::Generator;
use pg_test::generate::analytics::{self, Analytics};
use pg_test::oracle::Case;
use pg_test::{Database, Session, oracle, tpch};

use crate::{company, seeds};

/// Equations 1 to 4 of the paper.
/// A neighbor's label stands for its answers, and is 0 where they are the true ones.
fn unscaled(formula: &str, labels: &[Vec<usize>]) -> f64 {
    let size = labels.len() as f64;
    let conflicts =
        labels.iter().filter(|label| label.iter().any(|answer| *answer != 0)).count() as f64;
    let mut blocks: HashMap<&[usize], f64> = HashMap::new();
    labels.iter().for_each(|label| *blocks.entry(label).or_default() += 1.0 / size);
    match formula {
        "coverage" => conflicts,
        "entropy_gain" => conflicts.max(1.0).ln(),
        "shannon_entropy" => blocks.values().map(|weight| -weight * weight.ln()).sum(),
        _ => blocks.values().map(|weight| weight * (1.0 - weight)).sum(),
    }
}

/// Checks each query, and each with the next as a bundle, under every formula.
/// `sell` prices dataset `d` at 100 with one.
#[track_caller]
fn check(db: &mut Session, tables: &[&str], queries: &[String], sell: impl Fn(&str) -> String) {
    let whole = tables.iter().map(|table| format!("SELECT * FROM {table}"));
    let all: Vec<String> = queries.iter().cloned().chain(whole).collect();
    db.run(&sell("coverage"));
    // The parser that adds tie-breaks lacks EXCLUDE, and such queries need none.
    let case = |query: &String| {
        if query.contains("EXCLUDE") { Case::meaning(query, query) } else { Case::new(query) }
    };
    let answers = oracle::answer_labels(db, "d", &Vec::from_iter(all.iter().map(case)));
    let of = |bundle: &[usize]| {
        answers
            .iter()
            .map(|labels| bundle.iter().map(|case| labels[*case]).collect())
            .collect::<Vec<_>>()
    };
    let everything = of(&(queries.len()..all.len()).collect::<Vec<_>>());
    for formula in ["coverage", "entropy_gain", "shannon_entropy", "q_entropy"] {
        db.run(&sell(formula));
        let bundles = (0..queries.len())
            .flat_map(|case| [vec![case], vec![case, case + 1]])
            .chain([(queries.len()..all.len()).collect()]);
        for (bundle, shortcuts) in bundles.zip(["off", "on", "on", "off"].iter().cycle()) {
            let texts: Vec<&str> = bundle.iter().map(|case| all[*case].as_str()).collect();
            let expected = 100.0 * unscaled(formula, &of(&bundle)) / unscaled(formula, &everything);
            db.run(&format!("SET pricing.force_shortcuts = {shortcuts}"));
            let price = db.bundle_price(&texts);
            assert!(
                (-1e-9..1.001e-6).contains(&(price - expected)),
                "{formula}: {price}, not {expected}, for {texts:#?}"
            );
        }
    }
}

fn redraw(arguments: &str) -> impl Fn(&str) -> String {
    move |formula| {
        format!("SELECT pricing.use_support_pricing('d', 100, '{formula}', seed => 1, {arguments})")
    }
}

fn company_queries() -> Vec<String> {
    [
        "SELECT count(*) FROM staff",
        "SELECT team, sum(salary), count(bonus) FROM staff GROUP BY 1",
        "SELECT sum(salary), max(salary), avg(bonus) FROM staff GROUP BY team",
        "SELECT budget, count(*) FROM team GROUP BY 1",
        "SELECT id, rank() OVER (ORDER BY salary) FROM staff",
        "SELECT name FROM staff ORDER BY salary",
        "SELECT team FROM staff ORDER BY hired DESC LIMIT 3 OFFSET 1",
        "SELECT salary FROM staff LIMIT 4",
        "SELECT name FROM staff UNION ALL SELECT name FROM team ORDER BY 1",
        "SELECT 100 / salary FROM staff WHERE id <> 6",
        "SELECT 100 / salary FROM staff WHERE id <> 6 ORDER BY hired LIMIT 4",
        "WITH RECURSIVE r AS (SELECT max(team) AS n FROM staff UNION SELECT n FROM r) SELECT n + sum(floor) FROM r, team GROUP BY n",
    ]
    .map(String::from)
    .to_vec()
}

#[test]
fn each_formula_gives_its_definition() {
    check(&mut company(1), &["team", "staff"], &company_queries(), redraw("support_size => 300"));
}

#[test]
fn each_formula_gives_its_definition_on_generated_queries() {
    for seed in 5000..5004 {
        let mut generator = Generator::new(seed);
        let mut db = Database::new(&generator.schema());
        db.run("SET jit = off");
        db.sell("d", "t0,t1,t2", 1);
        let queries: Vec<String> = (0..20).map(|_| generator.query()).collect();
        check(&mut db, &["t0", "t1", "t2"], &queries, redraw("support_size => 90"));
    }
}

#[test]
fn each_formula_gives_its_definition_on_generated_analytics() {
    for seed in seeds(5000..5001) {
        let mut analytics = Analytics::new(seed);
        let mut db = Database::new(&analytics.schema());
        db.sell("d", analytics::TABLES, 1);
        let queries: Vec<String> = (0..25).map(|_| analytics.query()).collect();
        check(&mut db, &["fact", "node"], &queries, redraw("support_size => 90"));
    }
}

#[test]
fn each_formula_gives_its_definition_on_tpch() {
    let mut db = Database::new("SET jit = off");
    tpch::load(&mut db, 0.0005);
    db.sell("d", "nation,customer,orders,lineitem", 1);
    let queries = [1, 3, 4, 6, 10, 12, 13].map(tpch::query);
    check(
        &mut db,
        &["nation", "customer", "orders", "lineitem"],
        &queries,
        redraw("support_size => 160"),
    );
}

#[test]
fn each_formula_gives_its_definition_after_writes() {
    let mut db = company(1);
    db.run("CREATE TABLE saved AS TABLE staff");
    let sell = |formula: &str| {
        let draw = redraw("support_size => 200")(formula);
        format!(
            "DELETE FROM staff; INSERT INTO staff TABLE saved; {draw}; DELETE FROM staff WHERE id = 8; UPDATE staff SET salary = 20 WHERE id = 1"
        )
    };
    // Coverage gives a void neighbor's weight to its like, and so has no equal weights left.
    db.run(&sell("shannon_entropy"));
    let cases = [
        "SELECT team, sum(salary) FROM staff GROUP BY 1",
        "SELECT * FROM staff",
        "SELECT * FROM team",
    ];
    let labels = oracle::answer_labels(&mut db, "d", &oracle::cases(&cases));
    let first: Vec<Vec<usize>> = labels.iter().map(|label| label[..1].to_vec()).collect();
    for formula in ["entropy_gain", "shannon_entropy", "q_entropy"] {
        db.run(&sell(formula));
        assert!(
            (db.price(cases[0]) - 100.0 * unscaled(formula, &first) / unscaled(formula, &labels))
                .abs()
                < 2e-6,
            "{formula}"
        );
        assert_eq!(db.bundle_price(&cases), 100.0);
    }
}

#[test]
fn uniform_databases_obey_the_constraints_and_give_each_definition() {
    let mut db = company(1);
    db.run("ALTER TABLE staff ADD CHECK (salary < 45 OR bonus > 1), ADD UNIQUE (name, hired, id)");
    let mut queries = company_queries();
    queries.push("SELECT count(*) > 2 FROM staff WHERE salary > 25".into());
    check(
        &mut db,
        &["team", "staff"],
        &queries,
        redraw("support_size => 60, sampling => 'uniform'"),
    );
    assert_eq!(
        db.value(
            "SELECT sum(weight)::int, count(DISTINCT id), min(kind) FROM pricing.neighbors('d')"
        ),
        "100|60|uniform"
    );

    db.run(&redraw("support_size => 60, sampling => 'uniform'")("coverage"));
    let mut buyer = db.buyer("d", 300.0);
    buyer.buy("TABLE staff");
    db.run("UPDATE staff SET salary = salary; SELECT pricing.refresh_dataset('d')");
    assert_eq!([buyer.balance(), buyer.quote("TABLE team")], [200.0, 0.0]);
    for change in ["UPDATE staff SET salary = 1 WHERE id = 2", "DROP TABLE team CASCADE"] {
        db.run(change);
        db.fails("55000", &price_of("TABLE staff"));
        db.run("SELECT pricing.refresh_dataset('d')");
        assert_eq!(buyer.quote("TABLE staff"), 100.0);
    }
    db.run(
        "INSERT INTO staff SELECT n, 'x', NULL, NULL, 1, 1, '2020-01-01' FROM generate_series(10, 2000) n",
    );
    db.fails(
        "54000",
        "SELECT pricing.use_support_pricing('d', 1, sampling => 'uniform', reset_history => true)",
    );
}

#[test]
fn with_the_default_min_price_no_row_is_free_and_no_arbitrage_arises() {
    let mut db = Database::new(
        "CREATE TABLE t AS SELECT n AS id, n % 97 AS a FROM generate_series(1, 5000) n; ALTER TABLE t ADD PRIMARY KEY (id);
         SELECT pricing.create_dataset('d', '{t}')",
    );
    let up_to = |last: i32| format!("SELECT * FROM t WHERE id <= {last}");
    for formula in ["coverage", "shannon_entropy", "q_entropy"] {
        db.run(&redraw("support_size => 100")(formula));
        let mut last_price = 1.0;
        for last in [0, 1, 2, 10, 40, 80, 160, 1000, 5000] {
            let (price, row) =
                (db.price(&up_to(last)), format!("SELECT * FROM t WHERE id = {}", last + 1));
            assert!(price >= last_price && db.price(&row) >= 1.0, "{formula}: {last}");
            assert!(
                db.price(&up_to(last + 1)) <= price + db.price(&row) + 1e-9,
                "{formula}: {last}"
            );
            last_price = price;
        }
        assert_eq!(last_price, 100.0);
    }
}

#[test]
fn a_seller_sees_which_columns_and_how_many_neighbors_a_price_rests_on() {
    let mut db = company(300);
    let query =
        literal("SELECT t.name, max(salary) FROM staff JOIN team t ON team = t.id GROUP BY 1");
    for formula in ["coverage", "shannon_entropy"] {
        db.run(&redraw("support_size => 300")(formula));
        let explained = format!("pricing.explain_price({query})");
        assert_eq!(
            db.lines(&format!("SELECT relation, split_part(item, ':', 1) FROM {explained}")),
            ["team|column name", "staff|column team", "staff|column salary"]
        );
        assert!(db.holds(&format!(
            r"(SELECT sum(amount) = pricing.price_query({query})
                   AND sum(substring(item FROM '\d+')::int) = (SELECT count(*) FROM pricing.conflicts({query})) FROM {explained})"
        )));
    }
}
