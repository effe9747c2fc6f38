//! Queries that stand only at the top level, since they cannot be batched, may fail on the data,
//! or have outputs that no query around them could read.

use rand::Rng;

use super::{Generator, Kind, Scope, columns, list};

/// A window function whose arguments have names, as no built-in one's do.
pub(super) const FUNCTION: &str = "CREATE FUNCTION nth(v anyelement, n int) RETURNS anyelement
    LANGUAGE internal WINDOW IMMUTABLE STRICT AS 'window_nth_value';\n";

/// Dataset `d` needs this for [`Generator::special_query`].
pub const ALLOW_FUNCTION: &str = "SELECT pricing.allow_function('d', 'nth(anyelement, int)')";

impl Generator {
    /// Its answer, or that it fails, depends on the data alone.
    pub fn special_query(&mut self) -> String {
        match self.random.random_range(0..10) {
            0..3 => self.recursion(),
            3..6 => self.partial_function(),
            6 => self.without_collation(),
            7 => self.named_window_arguments(),
            _ => self.repeated_names(),
        }
    }

    /// Aggregates of floats whose last digits depend on the order in which PostgreSQL adds.
    pub fn statistics(&mut self) -> String {
        let (from, scope) = self.source_with("t2");
        let call = |_| {
            let kind = self.pick(&[Kind::Real, Kind::Real, Kind::Double]);
            let [x, y] = [kind, Kind::Double].map(|kind| match kind {
                Kind::Double if self.chance(0.7) => {
                    format!("{} / 4::float8", self.value(Kind::Int, &scope))
                }
                _ => self.value(kind, &scope),
            });
            let of_one = self.pick(&["sum", "avg", "avg", "var_pop", "variance", "stddev_samp"]);
            match self.random.random_range(0..5) {
                0 => format!(
                    "{}({y}, {x})",
                    self.pick(&["corr", "covar_pop", "regr_slope", "regr_avgx"])
                ),
                1 => format!("{of_one}({y} / 3)"),
                _ => format!("{of_one}({x})"),
            }
        };
        let (calls, key) = (list((0..3).map(call)), self.pick(&scope).0);
        format!("SELECT {key}, {calls} FROM {from} GROUP BY {key}")
    }

    /// A recursion that only the LIMIT ends.
    pub fn endless_query(&mut self) -> String {
        let (from, scope) = self.source(0, &Scope::new());
        format!(
            "WITH RECURSIVE up (n) AS (SELECT ({})::bigint FROM {from} UNION ALL SELECT n + 1 FROM up) \
             SELECT n FROM up LIMIT {}",
            self.aggregate(Kind::Int, &scope),
            self.pick(&["1", "3", "2 OFFSET 2"])
        )
    }

    /// FROM and WHERE over one table.
    fn source_with(&mut self, table: &str) -> (String, Scope) {
        let (_, kinds) =
            self.tables.iter().find(|(name, _)| name == table).expect("it is a table").clone();
        let alias = self.alias();
        let scope = columns(&alias, &kinds);
        let condition =
            if self.chance(0.6) { self.condition(0, &scope, &Scope::new()) } else { "true".into() };
        (format!("{table} AS {alias} WHERE {condition}"), scope)
    }

    fn any_table(&mut self) -> (String, Scope) {
        let table = self.pick(&["t0", "t1", "t2"]);
        self.source_with(table)
    }

    /// A walk along the pairs in a table's first two columns, which ends on all data.
    fn recursion(&mut self) -> String {
        let ((start, scope), (edges, edge)) = (self.any_table(), self.any_table());
        let search = self.pick(&["", "BREADTH", "BREADTH", "DEPTH"]);
        let (has_cycle, union) =
            (self.chance(0.4), self.pick(&["UNION ALL", "UNION ALL", "UNION"]));
        let mut clauses = String::new();
        let mut keys = vec!["steps DESC", "node"];
        let mut shown = vec!["node", "steps"];
        if !search.is_empty() {
            clauses += &format!(
                " SEARCH {search} FIRST BY {} SET place",
                self.pick(&["node", "node, steps"])
            );
            keys.extend(["place"; 3]);
        }
        if has_cycle {
            let marks = self.pick(&["", " TO 'y' DEFAULT 'n'"]);
            clauses += &format!(" CYCLE node SET closed{marks} USING path");
            shown.extend(["closed", "cardinality(path)"]);
        }
        let shown = list((0..2).map(|_| self.pick(&shown).into()));
        let (order, limit) = match self.random.random_range(0..4) {
            0 => (String::new(), String::new()),
            1 => (String::new(), self.limit()),
            2 => (format!(" ORDER BY walk.{}", self.pick(&keys)), String::new()),
            _ => (format!(" ORDER BY walk.{}", self.pick(&keys)), self.limit_or_ties()),
        };
        format!(
            "WITH RECURSIVE walk (node, steps) AS (SELECT {}, 0 FROM {start} {union} \
             SELECT {}, steps + 1 FROM walk, {edges} AND {} = node AND steps < 3){clauses} \
             SELECT {shown} FROM walk{order}{limit}",
            scope[1].0, edge[1].0, edge[0].0
        )
    }

    /// A call that fails on some values, where no plan can avoid it.
    fn partial_function(&mut self) -> String {
        let (from, scope) = self.any_table();
        let n = format!("({} - {} + {})", scope[0].0, scope[1].0, self.pick(&[1, 2, 3]));
        let span = self.column(Kind::Interval, &scope);
        let call = self.pick(&[
            format!("substring('abcdef', 1, {n})"),
            format!("substring('abcdef' FROM 2 FOR {n})"),
            format!("substr('abcdef', 1, {n})"),
            format!("overlay('abcdef' PLACING 'x' FROM {n})"),
            format!("split_part('a,b,c', ',', {n})"),
            format!("chr(32 * {n})"),
            format!("6 / {n}"),
            format!("sqrt({n})"),
            format!("({n} * 9000)::smallint"),
            format!("make_date(day => {n}, month => 2, year => 2000)"),
            // Its SQLSTATE, 22031, is one of the rarest.
            format!("jsonb_path_query_first(to_jsonb('2020-01-0' || {n}), '$.datetime()')::text"),
        ]);
        match self.random.random_range(0..6) {
            0 => format!("SELECT count({call}) FROM {from}"),
            // Infinities of both signs have no sum.
            1 => format!(
                "SELECT {}({span} * sign({n} - 1.5)) FROM {from}",
                self.pick(&["sum", "avg"])
            ),
            _ => format!("SELECT {call} FROM {from}"),
        }
    }

    /// The last columns of `t0` and `t1` have different collations, so this output has none.
    fn without_collation(&mut self) -> String {
        let ((left, a), (right, b)) = (self.source_with("t0"), self.source_with("t1"));
        let (x, y) = (self.column(Kind::Bytes, &a), self.column(Kind::Words, &b));
        match self.chance(0.5) {
            true => {
                format!("SELECT {x}, {} FROM {left} UNION ALL SELECT {y}, 1 FROM {right}", a[1].0)
            }
            false => format!(
                "SELECT x || y FROM (SELECT {x}, {} FROM {left}) AS a (x, k) \
                 JOIN (SELECT {y}, {} FROM {right}) AS b (y, k) USING (k)",
                a[1].0, b[1].0
            ),
        }
    }

    fn named_window_arguments(&mut self) -> String {
        let (from, scope) = self.any_table();
        let (value, order) = (self.pick(&scope).0, self.total_order(&scope));
        let arguments = self.pick(&[format!("n => 2, v => {value}"), format!("{value}, n => 3")]);
        format!("SELECT {}, nth({arguments}) OVER (ORDER BY {order}) FROM {from}", scope[0].0)
    }

    /// Some of the names are those that a repeated one might be given.
    fn repeated_names(&mut self) -> String {
        let (from, scope) = self.any_table();
        let output = |_| {
            let name = self.pick(&["x", "x", "x", "x_1", "x_2", "x2", "\"X\"", "\"?column?\""]);
            format!("{} AS {name}", self.pick(&scope).0)
        };
        let outputs = list((0..4).map(output));
        format!("SELECT {outputs}, {0} + 1, {0} + 2 FROM {from}", scope[1].0)
    }
}
