//! Random windows, percentiles, collections, comparisons with totals and recursions. None leaves a
//! choice open, so PostgreSQL's own answer is the only right one.

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub const TABLES: &str = "fact,node";

pub struct Analytics(ChaCha8Rng);

impl Analytics {
    pub fn new(seed: u64) -> Self {
        Self(ChaCha8Rng::seed_from_u64(seed))
    }

    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices.choose(&mut self.0).expect("there is a choice")
    }

    /// `fact` has many ties and NULLs. `node` is a forest, and few of its rows join many facts.
    pub fn schema(&mut self) -> String {
        let fact = |id: usize| {
            let values = [
                &["1", "1", "1", "2", "2", "3", "NULL"][..],
                &["0", "1", "2", "3", "5", "8", "13", "14", "NULL"],
                &["0.5", "1.25", "2", "2.00", "7", "-3", "40", "NULL"],
                &["0.5", "1.25", "-2", "4", "1024", "NULL"],
                &["'a'", "'b'", "'ab'", "''", "'a,b'", "NULL"],
            ];
            format!("({id}, {})", values.map(|choices| self.pick(choices)).join(", "))
        };
        let facts: Vec<String> = (1..=40).map(fact).collect();
        let node =
            |id: usize| format!("({id}, nullif({}, 0), {})", self.0.random_range(0..id), id % 3);
        let nodes: Vec<String> = (1..=8).map(node).collect();
        format!(
            "CREATE TABLE fact (id int PRIMARY KEY, g int, k int, n numeric, f float8, s text);
             CREATE TABLE node (id int PRIMARY KEY, parent int, size int);
             INSERT INTO fact VALUES {}; INSERT INTO node VALUES {}; ANALYZE; SET jit = off",
            facts.join(", "),
            nodes.join(", ")
        )
    }

    pub fn query(&mut self) -> String {
        match self.0.random_range(0..10) {
            0..4 => self.windows(),
            4..6 => self.ordered_aggregate(),
            6..9 => self.against_total(),
            _ => self.recursion(),
        }
    }

    /// With the columns of `fact`. A neighbor changes few rows of the first, and many of the others.
    fn source(&mut self) -> &'static str {
        self.pick(&[
            "fact",
            "fact",
            "(SELECT * FROM fact WHERE k < 9) AS fact",
            "(SELECT fact.id, g, k + size AS k, n, f, s FROM fact JOIN node ON node.id = g) AS fact",
            "(SELECT id % 7 AS id, id % 7 % 2 AS g, id % 7 AS k, id % 7 * 1.5 AS n, 1::float8 AS f, 's' AS s FROM fact WHERE k > 1) AS fact",
        ])
    }

    fn frame(&mut self, unit: &str) -> String {
        let bounds = [
            "UNBOUNDED PRECEDING",
            "3 PRECEDING",
            "1 PRECEDING",
            "CURRENT ROW",
            "1 FOLLOWING",
            "4 FOLLOWING",
            "UNBOUNDED FOLLOWING",
        ];
        let start = self.0.random_range(0..6);
        // An end before the start is allowed, if both are on one side.
        let end = self.0.random_range([1, 1, 1, 3, 4, 4][start]..7);
        let exclusion = self.pick(&["", "", "", "", "", "", "", " EXCLUDE CURRENT ROW"]);
        format!("{unit} BETWEEN {} AND {}{exclusion}", bounds[start], bounds[end])
    }

    fn window_call(&mut self) -> String {
        let partition = self.pick(&["", "PARTITION BY g"]);
        let key = format!("k {}", self.pick(&["", "DESC", "NULLS FIRST"]));
        let fold = self.pick(&[
            "count(*)", "count(n)", "sum(k)", "sum(n)", "avg(k)", "min(k)", "max(s)", "max(n)",
            "min(f)", "sum(f)",
        ]);
        let (call, order, frame) = match self.0.random_range(0..6) {
            0 => (
                self.pick(&["rank()", "dense_rank()", "percent_rank()", "cume_dist()"]),
                key,
                String::new(),
            ),
            1 => {
                let calls = [
                    "row_number()",
                    "ntile(3)",
                    "ntile(50)",
                    "lag(s)",
                    "lead(k, 2)",
                    "lag(k, -1, id)",
                    "lead(n, 0)",
                ];
                (self.pick(&calls), format!("{key}, id"), String::new())
            }
            2 => (
                self.pick(&["first_value(s)", "last_value(k)", "nth_value(k, 2)"]),
                format!("{key}, id"),
                self.frame("ROWS"),
            ),
            3 => (fold, format!("{key}, id"), self.frame("ROWS")),
            _ => {
                let unit = self.pick(&["RANGE", "RANGE", "GROUPS"]);
                (fold, key, self.frame(unit))
            }
        };
        format!("{call} OVER ({partition} ORDER BY {order} {frame})")
    }

    fn windows(&mut self) -> String {
        let second = if self.0.random_bool(0.3) { self.window_call() } else { "0".into() };
        let rows = format!(
            "SELECT id, g, k, {} AS v, {second} AS w FROM {}",
            self.window_call(),
            self.source()
        );
        self.above(&rows)
    }

    /// A query on rows with the columns `id`, `g`, `k`, `v` and `w`.
    fn above(&mut self, rows: &str) -> String {
        let shape = self.pick(&[
            "SELECT id, v, w FROM ?",
            "SELECT id, v, w FROM ?",
            "SELECT g, v FROM ?",
            "SELECT v FROM ?",
            "SELECT id, v FROM ? WHERE k > 2",
            "SELECT id, v, w FROM ? ORDER BY id, v, w LIMIT 5",
            "SELECT id, v FROM ? ORDER BY v DESC NULLS LAST, id LIMIT 4",
            "SELECT id, v FROM ? ORDER BY v, id LIMIT 6",
            "SELECT g, count(DISTINCT v), count(w) FROM ? GROUP BY g",
            "SELECT r.id, v, size FROM ? LEFT JOIN node ON node.id = g",
        ]);
        shape.replace('?', &format!("({rows}) AS r"))
    }

    fn ordered_aggregate(&mut self) -> String {
        let calls = [(); 2].map(|()| {
            let call = self.pick(&[
                "percentile_cont(0.5) WITHIN GROUP (ORDER BY k)",
                "percentile_cont(ARRAY[0, 0.3, 1]) WITHIN GROUP (ORDER BY f DESC)",
                "percentile_cont(0.75) WITHIN GROUP (ORDER BY k * interval '7 hours')",
                "percentile_disc(0.4) WITHIN GROUP (ORDER BY s NULLS FIRST)",
                "percentile_disc(ARRAY[0, 0.9]) WITHIN GROUP (ORDER BY k)",
                "mode() WITHIN GROUP (ORDER BY k)",
                "mode() WITHIN GROUP (ORDER BY s DESC)",
                "array_agg(k ORDER BY f, id)",
                "array_agg(DISTINCT k)",
                "string_agg(s, ',' ORDER BY k, id)",
                "string_agg(s, left(s, 1) ORDER BY id)",
                "string_agg(DISTINCT s, '' ORDER BY s DESC)",
                "json_agg(s ORDER BY k, id)",
                "jsonb_agg(ROW(k, s) ORDER BY id)",
                "count(DISTINCT k)",
                "sum(n)",
                "max(n)",
                "min(f)",
                "bit_or(k)",
            ]);
            format!("{call}{}", self.pick(&["", "", " FILTER (WHERE id % 3 > 0)"]))
        });
        let [key, grouping] =
            *[["0", ""], ["g", "GROUP BY g"], ["g / 2.0", "GROUP BY 1 HAVING count(*) > 4"]]
                .choose(&mut self.0)
                .expect("there is one");
        format!("SELECT {key}, {} FROM {} {grouping}", calls.join(", "), self.source())
    }

    fn against_total(&mut self) -> String {
        let totals = [(); 2].map(|()| {
            self.pick(&["avg(k)", "sum(k)", "max(k)", "count(n)", "avg(n)", "stddev(k)"])
        });
        let [a, b] = match self.0.random_range(0..4) {
            0 => totals.map(|total| format!("{total} OVER ()")),
            1 => totals.map(|total| format!("{total} OVER (PARTITION BY g)")),
            2 => totals.map(|total| format!("(SELECT {total} FROM fact)")),
            _ => totals
                .map(|total| format!("(SELECT {total} FROM fact AS own WHERE own.g = fact.g)")),
        };
        let value = self.pick(&[
            "k - $1",
            "round(k - $1)",
            "round(100.0 * k / nullif($1, 0), -1)",
            "k > $1",
            "abs(k - $1) / nullif($2, 0) > 0.5",
            "CASE WHEN n * $1 >= 20 THEN 'high' WHEN k < $2 THEN 'low' END",
            "CASE WHEN $2 <> 0 THEN floor(k / $2::float8) END",
            "(k - $1)::int * 2 <= n",
        ]);
        let rows = format!(
            "SELECT id, g, k, {} AS v, 0 AS w FROM fact",
            value.replace("$1", &a).replace("$2", &b)
        );
        let is_test = value.ends_with("> $1") || value.ends_with("0.5") || value.ends_with("<= n");
        match is_test && self.0.random_bool(0.7) {
            true => format!(
                "SELECT {} FROM ({rows}) AS r WHERE v",
                self.pick(&["id", "count(*)", "g, k"])
            ),
            false => self.above(&rows),
        }
    }

    fn recursion(&mut self) -> String {
        let seed = self.pick(&["parent IS NULL", "id = 2", "size = 1"]);
        let (union, link) = (
            self.pick(&["UNION", "UNION ALL"]),
            self.pick(&["node.parent = r.id", "node.id = r.parent"]),
        );
        let depth = self.pick(&["r.depth + 1", "r.depth + node.size + 1"]);
        let result = self.pick(&[
            "SELECT id, depth FROM r",
            "SELECT count(*), max(depth) FROM r",
            "SELECT depth, sum(k) FROM r JOIN fact ON g = r.id GROUP BY depth",
        ]);
        // The bound ends the walk on a neighbor that closes a cycle.
        format!(
            "WITH RECURSIVE r AS (SELECT id, parent, 0 AS depth FROM node WHERE {seed}
             {union} SELECT node.id, node.parent, {depth} FROM r JOIN node ON {link} WHERE r.depth < 30) {result}"
        )
    }
}
