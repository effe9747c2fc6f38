//! What the paper proves and measures of weighted coverage.

use pg_test::Database;
use pg_test::generate::Generator;

use crate::company;

#[test]
fn generated_queries_allow_no_arbitrage() {
    for seed in 1000..1004 {
        let mut generator = Generator::new(seed);
        let mut db = Database::new(&generator.schema());
        db.run(
            "SELECT pricing.create_dataset('d', '{t0,t1,t2}');
                SELECT pricing.use_support_pricing('d', 7.77, support_size => 211, seed => 5);
                SELECT pricing.alter_dataset('d', floor => 0)",
        );
        assert_eq!(db.bundle_price(&["TABLE t0", "TABLE t1", "TABLE t2"]), 7.77);
        for _ in 0..10 {
            let (a, b) = (generator.query(), generator.query());
            let (price_a, price_b, both) = (db.price(&a), db.price(&b), db.bundle_price(&[&a, &b]));
            assert!(
                price_a.max(price_b) <= both && both <= price_a + price_b + 1e-9 && both <= 7.77,
                "{a}\n{b}"
            );
            for determined in [
                format!("SELECT count(*) FROM ({a}) q"),
                format!("SELECT DISTINCT first FROM ({a}) q (first) WHERE first IS NOT NULL"),
                format!("SELECT first FROM ({a}) q (first) ORDER BY 1 DESC LIMIT 1"),
            ] {
                assert!(db.price(&determined) <= price_a, "{determined}");
            }
            let of_both =
                format!("SELECT (SELECT count(*) FROM ({a}) q) - (SELECT count(*) FROM ({b}) q)");
            assert!(db.price(&of_both) <= both, "{of_both}");
        }
    }
}

#[test]
fn equivalent_queries_have_one_price() {
    let mut db = company(300);
    for spellings in [
        &[
            "SELECT name FROM team WHERE id IN (SELECT team FROM staff)",
            "SELECT name FROM team t WHERE (SELECT count(*) FROM staff WHERE team = t.id) > 0",
            "SELECT t.name FROM team t JOIN staff ON team = t.id GROUP BY t.id",
        ][..],
        &[
            "SELECT max(salary) FROM staff",
            "SELECT salary FROM staff ORDER BY 1 DESC LIMIT 1",
            "SELECT DISTINCT salary FROM staff WHERE salary >= ALL (SELECT salary FROM staff)",
        ],
    ] {
        let sets: Vec<Vec<i32>> = spellings.iter().map(|query| db.conflicts(query)).collect();
        assert!(!sets[0].is_empty() && sets.iter().all(|set| *set == sets[0]), "{spellings:?}");
    }
}

#[test]
fn example_1_1() {
    let mut db = Database::new(
        r#"CREATE TABLE "User" (uid int PRIMARY KEY, name text, gender char(1), age int);
           CREATE TABLE tweet (tid int PRIMARY KEY, uid int REFERENCES "User", time time, location text);
           INSERT INTO "User" VALUES (1, 'John', 'm', 25), (2, 'Alice', 'f', 13), (3, 'Bob', 'm', 45), (4, 'Anna', 'f', 19);
           INSERT INTO tweet VALUES (1, 3, '23:29', 'CA'), (2, 3, '23:29', 'WA'), (3, 1, '23:30', 'OR'), (4, 2, '23:31', 'CA');
           SELECT pricing.create_dataset('twitter', '{"\"User\"",tweet}', 100)"#,
    );
    let [q1, q2, q3, q4, q5] = [
        r#"SELECT count(*) FROM "User" WHERE gender = 'f'"#,
        r#"SELECT gender, count(*) FROM "User" GROUP BY gender"#,
        r#"SELECT avg(age) FROM "User""#,
        r#"SELECT sum(age) FROM "User""#,
        r#"SELECT count(*) FROM "User" WHERE gender = 'm'"#,
    ];
    assert_eq!((db.price(r#"TABLE "User""#), db.price("TABLE tweet")), (50.0, 50.0));
    assert!(1.0 < db.price(q1) && db.price(q1) <= db.price(q2));
    assert!(1.0 < db.price(q3) && db.price(q3) <= db.price(q2) + db.price(q4));
    assert_eq!(db.bundle_price(&[q2, q3, q5]), db.bundle_price(&[q2, q3]));
}

/// Section 2.4, on a table of the same shape: 239 rows, a key and 13 attributes.
#[test]
fn prices_grow_linearly_with_rows_and_columns() {
    let columns: Vec<String> = (1..=13).map(|i| format!("a{i}")).collect();
    let values: Vec<String> =
        (1..=13).map(|i| format!("hashint4(n * {i}) % {} AS a{i}", 5 * i * i)).collect();
    let mut db = Database::new(&format!(
        "CREATE TABLE country AS SELECT n AS id, {} FROM generate_series(1, 239) n; ALTER TABLE country ADD PRIMARY KEY (id)",
        values.join(", ")
    ));
    db.sell("d", "country", 10_000);
    // A swap has two rows, and either may be selected: that bends the line by up to an eighth.
    for (swap_ratio, tolerance) in [(0.0, 1.0), (0.5, 13.5)] {
        db.run(&format!(
            "SELECT pricing.use_support_pricing('d', 100, swap_ratio => {swap_ratio}, seed => 1)"
        ));
        for u in [1, 30, 60, 120, 180, 240] {
            let price = db.price(&format!("SELECT * FROM country WHERE id < {u}"));
            assert!(
                (price - 100.0 * f64::from(u - 1) / 239.0).abs() <= tolerance,
                "{u} rows cost {price}"
            );
        }
        for u in 1..=13 {
            let price = db.price(&format!("SELECT {} FROM country", columns[..u].join(", ")));
            assert!((price - 100.0 * u as f64 / 13.0).abs() <= 5.0, "{u} columns cost {price}");
        }
    }
}
