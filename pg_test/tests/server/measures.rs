//! Correlation, quality and join informativeness, against their definitions in plain SQL and Rust.

use std::collections::{BTreeMap, BTreeSet};

use pg_test::{Database, Session};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{assert_enough, seeds};

fn entropy(columns: &str, rows: &str) -> String {
    format!(
        "(SELECT -sum(p * ln(p)) / ln(2) FROM (SELECT count(*) / sum(count(*)) OVER ()::float8 AS p FROM {rows} GROUP BY {columns}) s)"
    )
}

/// The mean over the classes of `given` of the cumulative entropy of x.
fn cumulative_entropy(given: &str, rows: &str) -> String {
    format!(
        "(SELECT coalesce(-sum(width * p * ln(p) * size), 0) / ln(2) / (SELECT count(*) FROM {rows}) FROM (
            SELECT lead(x) OVER w - x AS width, cume_dist() OVER w AS p, count(*) OVER (PARTITION BY {given}) AS size
            FROM {rows} WINDOW w AS (PARTITION BY {given} ORDER BY x)) s)"
    )
}

#[track_caller]
fn assert_same(db: &mut Session, measured: &str, defined: &str) {
    let [measured, defined] =
        [measured, defined].map(|value| db.number(&format!("SELECT {value}")));
    assert!((measured - defined).abs() < 1e-9, "{measured} is not {defined}");
}

#[test]
fn the_aggregates_match_their_definitions() {
    let mut db = Database::new("");
    for seed in seeds(0..15) {
        db.run(&format!(
            "DROP TABLE IF EXISTS t; SELECT setseed({seed} % 1000000 / 1e6);
             CREATE TABLE t AS SELECT nullif(floor(random() * 9)::int - 3, 5) * 1.5 AS x, nullif(floor(random() * 4), 3)::text AS y,
                                      random() < 0.3 AS z, nullif(floor(random() * 14), 0)::int AS k FROM generate_series(1, 20 + {seed} % 15 * 7)"
        ));
        let known = "(SELECT * FROM t WHERE x IS NOT NULL AND y IS NOT NULL) known";
        let shared = |x: &str, y: &str, rows: &str| {
            format!(
                "{} + {} - {}",
                entropy(x, rows),
                entropy(y, rows),
                entropy(&format!("{x}, {y}"), rows)
            )
        };
        assert_same(
            &mut db,
            "pricing.correlation(x, y, 'categorical') FROM t",
            &shared("x", "y", known),
        );
        assert_same(&mut db, "pricing.correlation(y, x) FROM t", &shared("x", "y", known));
        assert_same(
            &mut db,
            "pricing.correlation((x, z), (y, k)) FROM t",
            &shared("x, z", "y, k", "t"),
        );
        let explained =
            format!("{} - {}", cumulative_entropy("true", known), cumulative_entropy("y", known));
        assert_same(&mut db, "pricing.correlation(x, y) FROM t", &explained);
        assert_same(
            &mut db,
            "pricing.fd_quality((y, z), x) FROM t",
            "sum(most) / (SELECT count(*) FROM t) FROM (SELECT max(n) AS most FROM (SELECT y, z, count(*) AS n FROM t GROUP BY y, z, x) c GROUP BY y, z) m",
        );
        let outer = "(SELECT a.k AS a, b.x AS b FROM t a FULL JOIN t b ON a.k = b.x) o";
        let defined = format!("1 - ({}) / {}", shared("a", "b", outer), entropy("a, b", outer));
        assert_same(&mut db, &format!("pricing.join_informativeness(a, b) FROM {outer}"), &defined);
    }
}

#[test]
fn null_and_empty_input_and_values_that_only_look_different() {
    let has_icu = pg_test::server_has("icu");
    let blind = "CREATE COLLATION blind (provider = icu, locale = 'und-u-ks-level2', deterministic = false)";
    let mut db = Database::new(if has_icu { blind } else { "" });
    let all = "SELECT pricing.correlation(x, y), pricing.fd_quality(x, y), pricing.join_informativeness(x, y) FROM";
    assert_eq!(db.value(&format!("{all} (SELECT 1, 1 WHERE false) t (x, y)")), "||");
    assert_eq!(
        db.value(&format!("{all} (VALUES (NULL::int, 1), (NULL, NULL)) t (x, y)")),
        "|0.5|1"
    );
    assert_eq!(db.value(&format!("{all} (VALUES (1, 1)) t (x, y)")), "0|1|0");
    for (first, second, are_equal) in [
        ("1.0", "1.00", true),
        ("0.5", "0.50", true),
        ("0.5", "-0.5", false),
        ("1::bigint", "4294967296", false),
        ("0::float8", "'-0'", true),
        ("'NaN'::float8", "'NaN'", true),
        ("'a'::char(3)", "'a '::char(2)", true),
        ("'a'::text", "'a '", false),
        ("'a' COLLATE blind", "'A'", true),
        ("ROW('a'::text COLLATE blind, 1)", "ROW('A'::text COLLATE blind, 1)", true),
        ("ROW(1, NULL::int)", "ROW(NULL::int, 1)", false),
        ("interval '1 day'", "'24 hours'", true),
        ("'{1.0}'::numeric[]", "'{1}'", true),
        ("'[1]'::jsonb", "'[-1]'", false),
        ("'[1]'::jsonb", "'1'", false),
        ("'[[1],2]'::jsonb", "'[[1,2]]'", false),
        ("'[true]'::jsonb", "'[false]'", false),
        (r#"'{"a":[1.0,null,"x"],"b":2}'::jsonb"#, r#"'{"b":2,"a":[1.00,null,"x"]}'"#, true),
        ("'[1.0,2)'::numrange", "'[1.00,2)'", true),
        ("'[1,2)'::numrange", "'[1,2]'", false),
        ("'empty'::numrange", "'(,)'", false),
        ("'{1 day}'::interval[]", "'{24 hours}'", true),
        ("'{1,2}'::int[]", "'{{1,2}}'", false),
        ("ARRAY['a' COLLATE blind]", "'{A}'", true),
    ] {
        if first.contains("blind") && !has_icu {
            continue;
        }
        let quality = db.number(&format!(
            "SELECT pricing.fd_quality(true, y) FROM (SELECT {first} UNION ALL SELECT {second}) t (y)"
        ));
        assert_eq!(quality, if are_equal { 1.0 } else { 0.5 }, "{first}");
    }
    let days = "FROM (VALUES (date '2020-01-01', 'a'), ('infinity', 'a'), ('-infinity', 'b'), ('2020-01-09', 'b')) t (x, y)";
    assert_eq!(
        db.value(&format!(
            "SELECT pricing.correlation(x, y), pricing.correlation(x, y, 'numeric') {days}"
        )),
        "1|4"
    );
    db.fails("22023", &format!("SELECT pricing.correlation(y, x, 'numeric') {days}"));
    db.fails("22023", &format!("SELECT pricing.correlation(x, y, y) {days}"));
    let extremes =
        "(VALUES (-1.7e308::float8, 1), (1.7e308, 2), ('NaN', 1), ('Infinity', 2)) t (x, y)";
    assert_eq!(db.number(&format!("SELECT pricing.correlation(x, y) FROM {extremes}")), 1.7e308);
    db.fails(
        "54000",
        "SET pricing.max_witnesses = 9; SELECT pricing.fd_quality(n, n) FROM generate_series(1, 10) n",
    );
}

#[test]
fn tables_2_and_3() {
    let mut db = Database::new(
        "CREATE TABLE d (a, b) AS VALUES ('a1', 'b1'), ('a1', 'b1'), ('a1', 'b2'), ('a1', 'b3'), ('a2', 'b2');
         CREATE TABLE d1 (a, b, c) AS SELECT 'a1', 'b1', generate_series(4, 999)
             UNION ALL VALUES ('a1', 'b2', 1), ('a1', 'b2', 2), ('a1', 'b3', 3), ('a1', 'b3', 3);
         CREATE TABLE d2 (c, d, e) AS VALUES (1, 'd1', 'e1'), (1, 'd1', 'e1'), (2, 'd1', 'e2'), (3, 'd1', 'e2'), (4, 'd1', 'e2')",
    );
    for (rows, quality) in
        [("(a, b) FROM d", 0.6), ("(a, b) FROM d1", 0.996), ("(d, e) FROM d2", 0.6)]
    {
        assert_eq!(db.number(&format!("SELECT pricing.fd_quality{rows}")), quality);
    }
    // The paper's Table 3(c) lacks the match on c4.
    let under = "dependencies => ARRAY['a -> b', 'D->\"e\"']";
    assert_eq!(
        db.number(&format!(
            "SELECT pricing.data_quality('SELECT * FROM d1 JOIN d2 USING (c) WHERE c < 4', {under})"
        )),
        0.2
    );
    assert_eq!(
        db.lines("SELECT * FROM pricing.dependencies('TABLE d1', 0.99) WHERE rhs = 'b'"),
        ["{a}|b|0.996", "{c}|b|1"]
    );
    assert_eq!(db.value("SELECT pricing.data_quality('TABLE d LIMIT 0')"), "");
    db.fails("22023", "SELECT pricing.data_quality('TABLE d', dependencies => '{a -> z}')");
    db.fails("0A000", "SELECT pricing.data_quality('DELETE FROM d RETURNING *')");
    let role = db.role("anyone");
    db.connect(&role).fails("42501", "SELECT pricing.dependencies('TABLE d')");
}

/// For each row, whether it has a commonest right side of its left side, and whether that is the
/// only such one.
fn verdicts(rows: &[Vec<u8>], lhs: &[usize], rhs: usize) -> Vec<(bool, usize)> {
    let verdict = |row: &Vec<u8>| {
        let mut counts = BTreeMap::<u8, usize>::new();
        rows.iter()
            .filter(|other| lhs.iter().all(|c| other[*c] == row[*c]))
            .for_each(|other| *counts.entry(other[rhs]).or_default() += 1);
        let most = *counts.values().max().unwrap();
        (counts[&row[rhs]] == most, counts.values().filter(|count| **count == most).count())
    };
    rows.iter().map(verdict).collect()
}

#[test]
fn discovery_finds_the_minimal_dependencies_and_quality_is_what_all_leave() {
    let (mut db, mut found) = (Database::new(""), 0);
    for seed in seeds(0..40) {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let (threshold, max_lhs) = ([0.7, 0.8, 0.9, 1.0][seed as usize % 4], 1 + seed as usize % 3);
        let row = |_| {
            let (a, b) = (random.random_range(0..4), random.random_range(0..3));
            [a, b, a / 2, (a + b) % 3, 9]
                .map(
                    |value| {
                        if random.random_bool(0.08) { random.random_range(0..3) } else { value }
                    },
                )
                .to_vec()
        };
        let rows: Vec<Vec<u8>> = (0..30).map(row).collect();
        let (mut expected, mut holding) = (BTreeSet::new(), Vec::<(u32, usize)>::new());
        let (mut surely, mut possibly) = (vec![true; 30], vec![true; 30]);
        for (set, rhs) in (1..32_u32).flat_map(|set| (0..5).map(move |rhs| (set, rhs))) {
            let lhs: Vec<usize> = (0..5).filter(|column| set >> column & 1 == 1).collect();
            let verdicts = verdicts(&rows, &lhs, rhs);
            let correct = verdicts
                .iter()
                .filter(|(is_best, _)| *is_best)
                .map(|(_, ties)| 1.0 / *ties as f64)
                .sum::<f64>()
                .round();
            let is_minimal =
                holding.iter().all(|(smaller, same)| *same != rhs || smaller & !set != 0);
            if lhs.len() <= max_lhs
                && !lhs.contains(&rhs)
                && is_minimal
                && correct / 30.0 >= threshold
            {
                holding.push((set, rhs));
                let names: Vec<String> =
                    lhs.iter().map(|column| format!("column{}", column + 1)).collect();
                expected.insert(format!(
                    "{{{}}}|column{}|{}",
                    names.join(","),
                    rhs + 1,
                    correct / 30.0
                ));
                for (row, (is_best, ties)) in verdicts.into_iter().enumerate() {
                    surely[row] &= is_best && ties == 1;
                    possibly[row] &= is_best;
                }
            }
        }
        let values = rows
            .iter()
            .map(|row| format!("{row:?}"))
            .collect::<Vec<_>>()
            .join(", ")
            .replace('[', "(")
            .replace(']', ")");
        let arguments = format!("('VALUES {values}', {threshold}, {max_lhs})");
        assert_eq!(
            BTreeSet::from_iter(
                db.lines(&format!("SELECT * FROM pricing.dependencies{arguments}"))
            ),
            expected,
            "seed {seed}"
        );
        let share = |marks: Vec<bool>| marks.into_iter().filter(|mark| *mark).count() as f64 / 30.0;
        assert!(
            (share(surely)..=share(possibly))
                .contains(&db.number(&format!("SELECT pricing.data_quality{arguments}"))),
            "seed {seed}"
        );
        found += expected.len();
    }
    assert_enough(found, 100, "dependencies were found");
}
