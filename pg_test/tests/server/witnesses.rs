//! Under the row models and the floor, a query gives its answer on the rows that were paid for.

use std::collections::BTreeMap;

use pg_test::Database;
use pg_test::database::literal;
use pg_test::generate::{ALLOW_FUNCTION, Generator};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{assert_enough, seeds};

const MODELS: [&str; 2] = ["provenance", "tuple"];

/// Tables whose key is `id`, with a copy from which to restore them.
struct Market {
    db: Database,
    tables: &'static [&'static str],
    random: ChaCha8Rng,
}

impl Market {
    fn new(mut db: Database, tables: &'static [&'static str], seed: u64) -> Self {
        db.run("SET jit = off; SELECT pricing.deposit(current_user::text::regrole, 1e9)");
        db.run(&format!("SELECT pricing.create_dataset('d', '{{{}}}')", tables.join(",")));
        for table in tables {
            db.run(&format!(
                "CREATE TABLE whole_{table} AS TABLE {table};
                 SELECT pricing.set_row_price('{table}', '1 + (id * 7 + {seed}) % 5')"
            ));
        }
        Self { db, tables, random: ChaCha8Rng::seed_from_u64(seed) }
    }

    fn answer(&mut self, query: &str) -> Result<Vec<String>, String> {
        let bought = self.db.try_rows(&format!("SELECT pricing.buy({})", literal(query)));
        let purchase = bought.map_err(|error| format!("{}: {error}", error.code().code()))?;
        Ok(self.db.answer(purchase[0][0].as_ref().unwrap().parse().unwrap()))
    }

    /// Leaves the rows with these labels, and each other one by chance. Returns how many are gone.
    fn reduce_to(&mut self, paid: &[String], chance: f64) -> usize {
        let mut gone = 0;
        for table in self.tables {
            let mut ids = self.db.lines(&format!("SELECT id FROM whole_{table} ORDER BY id"));
            ids.retain(|id| {
                !paid.contains(&format!("{table}({id})")) && !self.random.random_bool(chance)
            });
            gone += ids.len();
            self.db.run(&format!(
                "DELETE FROM {table};
                 INSERT INTO {table} SELECT * FROM whole_{table} WHERE id <> ALL ('{{{}}}')",
                ids.join(",")
            ));
        }
        gone
    }

    /// The labels of the rows that the floor takes for each query's witness, where it needs one.
    fn witnesses_of_the_floor(&mut self, queries: &[String]) -> Vec<Option<Vec<String>>> {
        self.db.run(
            "SELECT pricing.use_support_pricing('d', 100, support_size => 3, seed => 1, reset_history => true);
             SELECT pricing.alter_dataset('d', floor => 1, min_price => 0)",
        );
        let witness = |query: &String| {
            // With so long an answer, every row of the witness counts.
            let padded = format!("SELECT *, repeat('x', 9000) FROM ({query}) q");
            let mut labels = Vec::new();
            for query in [&padded, query] {
                self.db.notices();
                self.db.run("BEGIN; SET LOCAL pricing.log_statements = on");
                let bought = self.db.try_rows(&format!("SELECT pricing.buy({})", literal(query)));
                self.db.run("ROLLBACK");
                let logged = bought.ok().and(self.db.logged_notes("witness").pop());
                labels.extend(logged.map(|logged| {
                    let of_table = |line: &str| {
                        let (table, ids) =
                            line.trim_start_matches("public.").split_once(':').unwrap();
                        let ids: Vec<String> = match ids.ends_with("...") {
                            true => self.db.lines(&format!("SELECT id FROM {table}")),
                            false => ids.split_whitespace().map(String::from).collect(),
                        };
                        Vec::from_iter(ids.iter().map(|id| format!("{table}({id})")))
                    };
                    logged.lines().flat_map(of_table).collect::<Vec<_>>()
                }));
            }
            labels.into_iter().min_by_key(Vec::len)
        };
        queries.iter().map(witness).collect()
    }

    /// Buys each query, deletes the unpaid rows, and buys it again. Then the same with only some of
    /// them deleted, as for a buyer who owns others. Returns how often a row was left unpaid,
    /// under the model that did so least.
    fn check(&mut self, queries: &[String]) -> usize {
        let (mut faults, mut with_unpaid) = (Vec::new(), BTreeMap::new());
        let of_the_floor = self.witnesses_of_the_floor(queries);
        for model in MODELS.into_iter().chain(["floor"]) {
            // The floor's rows are tried under the last model, which no delete puts out of date.
            if model != "floor" {
                self.db.run(&format!(
                    "SELECT pricing.use_{model}_pricing('d', history => 'none', reset_history => true)"
                ));
            }
            for (query, of_the_floor) in queries.iter().zip(&of_the_floor) {
                let shortcuts = self.random.random_bool(0.5);
                self.db.run(&format!("SET pricing.force_shortcuts = {shortcuts}"));
                let whole = match self.answer(query) {
                    Ok(whole) => whole,
                    Err(_) if self.db.try_rows(query).is_err() => continue,
                    Err(error) => {
                        faults.push(format!("{model}: {query}\n  is not sold: {error}"));
                        continue;
                    }
                };
                let paid = match (model, of_the_floor) {
                    ("floor", Some(witness)) => witness.clone(),
                    ("floor", None) => continue,
                    _ => self.db.lines(&format!(
                        "SELECT item FROM pricing.explain_price({}) WHERE amount > 0",
                        literal(query)
                    )),
                };
                for chance in [0.0, 0.5] {
                    if self.reduce_to(&paid, chance) == 0 {
                        break;
                    }
                    *with_unpaid.entry(model).or_insert(0) += usize::from(chance == 0.0);
                    let part = self.answer(query);
                    if part.as_ref() != Ok(&whole) {
                        faults.push(format!(
                            "{model}: {query}\n  gives {whole:?}\n  but {part:?}\n  on {paid:?} \
                             and {chance} of the others"
                        ));
                    }
                }
                self.reduce_to(&[], 1.0);
            }
        }
        assert!(faults.is_empty(), "{} faults:\n{}", faults.len(), faults.join("\n"));
        MODELS.into_iter().chain(["floor"]).map(|model| with_unpaid[model]).min().unwrap()
    }
}

#[test]
fn generated_queries_give_their_answers_on_the_rows_paid_for() {
    let (mut total, mut with_unpaid) = (0, 0);
    for seed in seeds(0..6) {
        println!("seed {seed}");
        let mut generator = Generator::new(seed);
        let mut db = Database::new(&generator.schema());
        let tables = &["t0", "t1", "t2"];
        for table in tables {
            db.run(&format!(
                "ALTER TABLE {table} DROP CONSTRAINT IF EXISTS {table}_pkey, \
                 ADD id serial PRIMARY KEY"
            ));
        }
        let mut queries: Vec<String> = (0..30).map(|_| generator.query()).collect();
        queries.extend((0..8).map(|_| generator.special_query()));
        let mut market = Market::new(db, tables, seed);
        market.db.run(ALLOW_FUNCTION);
        total += queries.len();
        with_unpaid += market.check(&queries);
    }
    assert_enough(with_unpaid, total / 3, "queries leave a row unpaid");
}

/// Each leaves rows out by something that other rows do, or comes close to that.
const HIDDEN_NEGATIONS: &[&str] = &[
    "SELECT n FROM generate_series(0, 9) n LEFT JOIN r ON a = n WHERE id IS NULL",
    "SELECT r.id FROM r LEFT JOIN s ON s.a = r.b WHERE coalesce(s.b, 0) = 0",
    "SELECT r.id, s.id FROM r LEFT JOIN s ON s.a = r.b WHERE s.b > 1",
    "SELECT r.id, s.id FROM r FULL JOIN s ON s.a = r.b WHERE r.id IS NULL OR s.id IS NULL",
    "SELECT r.id FROM r FULL JOIN s ON s.a = r.b WHERE s.id < 4",
    "SELECT DISTINCT s.b FROM r LEFT JOIN s ON s.a = r.b AND s.b IS NOT NULL",
    "SELECT r.id FROM r LEFT JOIN s ON s.a = r.b AND NOT EXISTS (SELECT FROM r x WHERE x.a = s.id)",
    "SELECT n FROM generate_series(0, 9) n WHERE (SELECT count(*) FROM r WHERE a = n) = 0",
    "SELECT n FROM generate_series(0, 9) n WHERE (SELECT count(*) FROM r WHERE a = n) > 1",
    "SELECT n FROM generate_series(0, 9) n WHERE (SELECT max(b) FROM r WHERE a = n) < 3",
    "SELECT id FROM s WHERE CASE WHEN EXISTS (SELECT FROM r WHERE r.a = s.b) THEN 0 ELSE 1 END = 1",
    "SELECT id FROM s WHERE (SELECT b FROM r WHERE r.id = s.a) IS NULL",
    "SELECT id FROM s WHERE (SELECT b FROM r WHERE r.id = s.a) + 1 > (SELECT avg(a) FROM r WHERE r.b = s.b)",
    "SELECT id FROM s WHERE coalesce((SELECT b FROM r WHERE r.id = s.a), 9) > 2",
    "SELECT r.id FROM r LEFT JOIN s ON s.a = r.b WHERE s.id <> ALL ('{}') AND concat(s.id) = ''",
    "SELECT r.id FROM r LEFT JOIN s ON s.a = r.b WHERE nullif(1, sign(s.id)) IS NOT NULL",
    "SELECT id FROM s WHERE a NOT IN (SELECT b FROM r WHERE id < 4)",
    "SELECT id FROM s WHERE a >= ALL (SELECT a FROM r WHERE r.b = s.b)",
    "SELECT id FROM r WHERE NOT EXISTS (
         SELECT FROM s WHERE s.a = r.a AND NOT EXISTS (SELECT FROM r x WHERE x.b = s.b))",
    "SELECT n FROM generate_series(0, 5) n, r WHERE id = 1 OR a = n GROUP BY n HAVING count(*) = 1",
    "SELECT x.a FROM r x JOIN r y ON x.b = y.a GROUP BY 1 HAVING count(*) > 3 AND min(y.id) > 2",
    "SELECT a FROM r GROUP BY ROLLUP (a, b) HAVING count(*) < 2",
    "SELECT x.a, count(*) FROM r x JOIN r y ON x.b = y.a GROUP BY 1 ORDER BY 2 DESC LIMIT 2",
    "SELECT x.a, count(*) FROM r x JOIN r y ON x.b = y.a GROUP BY 1 ORDER BY 2 LIMIT 2",
    "SELECT a, max(b) FROM r GROUP BY 1 ORDER BY 2 DESC LIMIT 1",
    "SELECT r.id, s.id FROM r LEFT JOIN s ON s.a = r.b ORDER BY r.a DESC, s.id DESC LIMIT 3",
    "SELECT id FROM r WHERE b NOT IN (SELECT a FROM s) ORDER BY a NULLS FIRST LIMIT 2 OFFSET 1",
    "SELECT n FROM (SELECT 0 FROM r WHERE a < 3 UNION ALL SELECT generate_series(1, 30)) u (n)
     ORDER BY n OFFSET 20 LIMIT 1",
    "SELECT id FROM r ORDER BY a, id OFFSET (SELECT count(*) FROM s WHERE a = 1) LIMIT 2",
    "SELECT id FROM (SELECT * FROM r ORDER BY a, id LIMIT 4) x WHERE b > 2",
    "SELECT a FROM (SELECT DISTINCT ON (a) a, b FROM (SELECT a, b FROM r
         UNION ALL SELECT generate_series(0, 9), 99) u ORDER BY a, b) x WHERE b = 99",
    "SELECT n FROM (SELECT n, count(*) OVER (PARTITION BY n) FROM (SELECT a FROM r
         UNION ALL SELECT generate_series(0, 9)) u (n)) x WHERE count = 1",
    "SELECT id FROM (SELECT id, a, rank() OVER (PARTITION BY b ORDER BY a) FROM r) x
     WHERE rank = 2 AND a > 1",
    "SELECT first FROM (SELECT id, min(id) OVER (ORDER BY id ROWS BETWEEN 3 PRECEDING AND 3 PRECEDING)
         FROM r) x (id, first) WHERE id = 7",
    "SELECT generate_series(1, 3 - (SELECT count(*)::int FROM s WHERE s.a = r.a)) FROM r WHERE id < 4",
    "SELECT generate_series(0, 9) EXCEPT SELECT a FROM r",
    "SELECT a FROM r EXCEPT ALL SELECT a FROM s",
    "SELECT a FROM r INTERSECT ALL SELECT b FROM s",
    "SELECT 1.00 * n FROM generate_series(0, 9) n UNION SELECT 1.0 * a FROM r",
    "SELECT n FROM (SELECT 1.00 * n FROM generate_series(0, 9) n UNION SELECT 1.0 * a FROM r) x (n)
     WHERE scale(n) = 2",
    "SELECT id, x.b FROM s, LATERAL (SELECT b FROM r WHERE r.a = s.a ORDER BY id LIMIT 1) x
     WHERE x.b > s.b",
    "WITH RECURSIVE w (n) AS (SELECT 1 UNION SELECT b FROM w JOIN r ON a = n) TABLE w",
    "WITH RECURSIVE w (n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM w
         WHERE n < 9 AND EXISTS (SELECT FROM r WHERE a = n)) SELECT max(n) FROM w",
    "WITH RECURSIVE w (n) AS (SELECT 9 UNION ALL SELECT n - 1 FROM w
         WHERE n > 0 AND NOT EXISTS (SELECT FROM r WHERE a = n)) TABLE w",
    "WITH RECURSIVE w (n, depth) AS (SELECT 1, 0 UNION ALL (SELECT b, depth + 1 FROM w
         JOIN r ON a = n WHERE depth < 3 ORDER BY id LIMIT 1)) TABLE w",
    "SELECT id FROM s WHERE id < 4 AND 3 NOT IN (WITH RECURSIVE w (n) AS (
         SELECT s.a UNION SELECT b FROM w JOIN r ON a = n WHERE b IS NOT NULL) TABLE w)",
    "SELECT id FROM r WHERE a = 0 OR EXISTS (SELECT FROM s WHERE s.id = 6 / r.a)",
    "SELECT n FROM (SELECT a, count(*) FROM r GROUP BY a HAVING min(a) > 0 OFFSET 0) x (a, n)
     WHERE 6 / a > n",
];

#[test]
fn hidden_negations_give_their_answers_on_the_rows_paid_for() {
    let queries: Vec<String> = HIDDEN_NEGATIONS.iter().map(|query| query.to_string()).collect();
    for seed in seeds(0..3) {
        println!("seed {seed}");
        let mut db = Database::new(
            "CREATE TABLE r (id int PRIMARY KEY, a int, b int); CREATE TABLE s (LIKE r INCLUDING ALL)",
        );
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        for (table, id) in ["r", "s"].iter().flat_map(|table| (1..10).map(move |id| (table, id))) {
            let (a, b) = (random.random_range(0..6), random.random_range(0..7));
            db.run(&format!("INSERT INTO {table} VALUES ({id}, {a}, nullif({b}, 6))"));
        }
        let with_unpaid = Market::new(db, &["r", "s"], seed).check(&queries);
        assert_enough(with_unpaid, queries.len() / 2, "queries leave a row unpaid");
    }
}

/// 100 authors. Those with an even id have two books each.
fn library(model: &str) -> Database {
    let mut db = Database::new(
        "CREATE TABLE author (id int PRIMARY KEY, name text, mentor int, born int);
         CREATE TABLE book (id int PRIMARY KEY, author int NOT NULL, pages int);
         INSERT INTO author SELECT n, 'a' || n, n / 2, 1900 + n * 37 % 100 FROM generate_series(1, 100) n;
         INSERT INTO book SELECT n, (n + 1) / 2 * 2, n FROM generate_series(1, 100) n;
         ANALYZE; SET jit = off",
    );
    db.sell_by(model, "d", "author,book", "");
    db
}

#[test]
fn a_narrow_question_pays_for_few_rows_and_no_more_than_its_ceiling() {
    let lacks_book = "NOT EXISTS (SELECT FROM book WHERE author = a.id)";
    let joined = "author a LEFT JOIN book b ON b.author = a.id";
    let counted = "(SELECT author, count(*) FROM book GROUP BY 1) b";
    let cases = [
        (format!("SELECT * FROM {joined} WHERE a.id = 7"), [1, 1]),
        (format!("SELECT * FROM {joined} WHERE a.id = 8"), [3, 3]),
        (format!("SELECT name FROM {joined} WHERE a.id = 8 AND b.id IS NULL"), [1, 2]),
        (format!("SELECT name FROM {joined} WHERE pages = 5"), [2, 2]),
        (format!("SELECT name FROM {joined} WHERE pages * 2 = 10"), [2, 2]),
        (format!("SELECT 1 FROM {joined} WHERE b.id IS NOT NULL AND a.born + b.id < 0"), [0, 0]),
        (
            "SELECT * FROM book b WHERE (SELECT name FROM author WHERE id = b.author) LIKE 'a8'".into(),
            [3, 3],
        ),
        (format!("SELECT * FROM {joined} ORDER BY a.id LIMIT 4"), [5, 5]),
        (format!("SELECT name FROM author a WHERE id IN (7, 8) AND {lacks_book}"), [2, 3]),
        (format!("SELECT name FROM author a WHERE {lacks_book} ORDER BY id LIMIT 2"), [3, 4]),
        (format!("SELECT 1 FROM author JOIN {counted} ON author = id WHERE id = 8 AND count < 2"), [2, 2]),
        ("SELECT id FROM author WHERE id < 3 EXCEPT SELECT author FROM book".into(), [2, 3]),
        ("SELECT id FROM author WHERE id < 3 AND id NOT IN (SELECT author FROM book)".into(), [2, 3]),
        ("SELECT id FROM author WHERE id < 3 INTERSECT ALL SELECT author FROM book".into(), [3, 3]),
        ("SELECT * FROM author ORDER BY born LIMIT 10".into(), [10, 10]),
        ("SELECT * FROM author ORDER BY born LIMIT 10 OFFSET 20".into(), [30, 30]),
        ("SELECT author, sum(pages) FROM book GROUP BY 1 ORDER BY 1 LIMIT 3".into(), [6, 6]),
        ("SELECT mentor FROM author GROUP BY 1 HAVING count(*) > 2".into(), [0, 0]),
        ("SELECT mentor FROM author GROUP BY 1 HAVING count(*) < 1".into(), [100, 100]),
        (
            "WITH RECURSIVE line (id) AS (SELECT 40 UNION SELECT mentor FROM line JOIN author USING (id))
             TABLE line"
                .into(),
            [6, 6],
        ),
    ];
    for (place, model) in MODELS.into_iter().enumerate() {
        let mut db = library(model);
        db.run("SELECT pricing.alter_dataset('d', quotes => 'ceiling')");
        let mut buyer = db.buyer("d", 0.0);
        for (query, prices) in &cases {
            assert_eq!(db.price(query), f64::from(prices[place]), "{model}: {query}");
            assert!(buyer.quote(query) >= db.price(query), "{model}: {query}");
        }
    }
}

#[test]
fn values_spelled_in_what_is_left_out_cost_their_rows() {
    let by_missing_matches = "SELECT who, sum(1 << bit) FROM generate_series(1, 100) who
        CROSS JOIN generate_series(0, 10) bit
        LEFT JOIN author ON id = who AND born >> bit & 1 = 0 WHERE id IS NULL GROUP BY who";
    let by_skipped_rows = "SELECT who, (SELECT 2100 - n FROM (
            SELECT 0 FROM author, generate_series(1, born) WHERE id = who
            UNION ALL SELECT generate_series(1, 2100)) padded (n) ORDER BY n OFFSET 2099 LIMIT 1)
        FROM generate_series(1, 5) who";
    for model in MODELS {
        let mut db = library(model);
        for (query, rows) in [(by_missing_matches, 100), (by_skipped_rows, 5)] {
            assert_eq!(
                db.lines(&format!("SELECT * FROM ({query}) q ORDER BY 1")),
                db.lines(&format!("SELECT id, born FROM author ORDER BY 1 LIMIT {rows}"))
            );
            assert_eq!(db.price(query), f64::from(rows), "{model}: {query}");
        }
    }
}

#[test]
fn the_owner_of_a_row_that_empties_an_answer_is_paid() {
    let mut db = library("provenance");
    db.run("SELECT pricing.set_row_owner('author', 'name')");
    let mut buyer = db.buyer("d", 5.0);
    let purchase = buyer.buy("SELECT 1 WHERE NOT EXISTS (SELECT FROM author WHERE id = 7)");
    assert!(buyer.answer(purchase).is_empty());
    assert_eq!(db.lines("SELECT owner, amount FROM pricing.owner_revenue"), ["a7|1.000000"]);
    assert_eq!(buyer.quote("SELECT * FROM author WHERE id = 7"), 0.0);
}
