//! Random schemas, and random queries with every operator nested in the others.
//!
//! Tables are tiny and their values few, so that NULLs, duplicates, ties, empty
//! groups and changes that cancel are common. Below the top level a query
//! leaves no choice open, so plain PostgreSQL gives its one answer.
//! Floats are such that PostgreSQL's sums of them are exact, in any order.

pub mod analytics;
mod special;

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub use self::special::ALLOW_FUNCTION;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Int,
    Numeric,
    Real,
    Double,
    Interval,
    Text,
    /// Text in the collation "C".
    Bytes,
    /// Text in English order, where the server has ICU.
    Words,
}

const KINDS: [Kind; 10] = {
    use Kind::*;
    [Int, Int, Int, Numeric, Numeric, Real, Double, Interval, Interval, Text]
};

const COLLATION: &str = "DO $$ BEGIN CREATE COLLATION words FROM \"en-x-icu\";
    EXCEPTION WHEN undefined_object THEN CREATE COLLATION words FROM \"POSIX\"; END $$;\n";

const LONGEST_INTERVAL: &str = "CASE WHEN current_setting('server_version_num')::int >= 170000
    THEN 'infinity' ELSE '100 years' END::interval";

impl Kind {
    fn name(self) -> &'static str {
        match self {
            Self::Int => "int",
            Self::Numeric => "numeric",
            Self::Real => "real",
            Self::Double => "float8",
            Self::Interval => "interval",
            Self::Text | Self::Bytes | Self::Words => "text",
        }
    }

    fn collation(self) -> &'static str {
        match self {
            Self::Bytes => " COLLATE \"C\"",
            Self::Words => " COLLATE words",
            _ => "",
        }
    }

    fn is_text(self) -> bool {
        self.name() == "text"
    }

    fn is_number(self) -> bool {
        !self.is_text() && self != Self::Interval
    }

    fn values(self) -> &'static [&'static str] {
        match self {
            Self::Int => &["0", "1", "2", "3", "(-1)"],
            Self::Numeric => &["1.0", "1.00", "2.5", "(-1.0)", "0.0", "3.25"],
            Self::Real => &["0.1::real", "0.5::real", "2.3::real", "(-0.1)::real"],
            Self::Double => &["0.25::float8", "1::float8", "2.5::float8", "(-1.25)::float8"],
            // No sums of these are equal and yet look different, as 1 day and 24 hours do.
            Self::Interval => &[
                "'0'::interval",
                "'-01:00:00.5'::interval",
                "'2 days 00:01'::interval",
                "'1 mon 00:00:07'::interval",
            ],
            Self::Text | Self::Bytes | Self::Words => {
                &["'a'::text", "'B'::text", "'c'::text", "''::text"]
            }
        }
    }
}

/// Expressions that can be read somewhere, with their kinds.
type Scope = Vec<(String, Kind)>;

/// A query whose columns are `c0`, `c1` and so on.
struct Relation {
    text: String,
    kinds: Vec<Kind>,
}

pub struct Generator {
    random: ChaCha8Rng,
    tables: Vec<(String, Vec<Kind>)>,
    aliases: usize,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self { random: ChaCha8Rng::seed_from_u64(seed), tables: Vec::new(), aliases: 0 }
    }

    /// Statements that create and fill tables `t0`, `t1` and `t2`.
    pub fn schema(&mut self) -> String {
        let mut script = [COLLATION, special::FUNCTION].concat();
        for (table, last) in [("t0", Kind::Bytes), ("t1", Kind::Words), ("t2", Kind::Real)] {
            let has_key = self.chance(0.6);
            let kinds = vec![Kind::Int, Kind::Int, self.pick(&KINDS), self.pick(&KINDS), last];
            let nullable: Vec<bool> = kinds.iter().map(|_| self.chance(0.6)).collect();
            let definition = |(i, kind): (usize, &Kind)| match i {
                0 if has_key => "c0 int PRIMARY KEY".into(),
                _ => {
                    let constraint = if nullable[i] { "" } else { " NOT NULL" };
                    format!("c{i} {}{}{constraint}", kind.name(), kind.collation())
                }
            };
            script += &format!(
                "CREATE TABLE {table} ({});\n",
                list(kinds.iter().enumerate().map(definition))
            );
            for row in 0..self.random.random_range(3..9) {
                let value = |(i, kind): (usize, &Kind)| match i {
                    0 if has_key => row.to_string(),
                    _ if nullable[i] && self.chance(0.2) => "NULL".into(),
                    _ if *kind == Kind::Interval && self.chance(0.15) => LONGEST_INTERVAL.into(),
                    _ => self.pick(kind.values()).into(),
                };
                script += &format!(
                    "INSERT INTO {table} VALUES ({});\n",
                    list(kinds.iter().enumerate().map(value))
                );
            }
            self.tables.push((table.into(), kinds));
        }
        script + "ANALYZE"
    }

    /// A query that never fails, and that support pricing can batch.
    pub fn query(&mut self) -> String {
        let depth = self.pick(&[1, 1, 2, 2, 3]);
        let inner = self.relation(depth, &Scope::new());
        if self.chance(0.5) {
            return inner.text;
        }
        let (from, scope) = self.aliased(inner);
        let shown: Vec<String> =
            (0..self.random.random_range(1..3)).map(|_| self.pick(&scope).0).collect();
        let order = match self.random.random_range(0..10) {
            0 | 1 => String::new(),
            2 | 3 => format!(" ORDER BY {}", list(shown.clone())),
            _ => format!(" ORDER BY {}", self.sort_key(&scope)),
        };
        let limit = match self.chance(0.6) {
            true if order.is_empty() => self.limit(),
            true => self.limit_or_ties(),
            false => String::new(),
        };
        // The subquery's order would decide which rows are first, and the oracle's tie-break does
        // not know it.
        let limit = if order.is_empty() && from.contains("ORDER BY") { "" } else { &limit };
        format!("SELECT {} FROM {from}{order}{limit}", list(shown))
    }

    fn chance(&mut self, probability: f64) -> bool {
        self.random.random_bool(probability)
    }

    fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items.choose(&mut self.random).expect("there is a choice").clone()
    }

    fn alias(&mut self) -> String {
        self.aliases += 1;
        format!("r{}", self.aliases)
    }

    fn aliased(&mut self, relation: Relation) -> (String, Scope) {
        let alias = self.alias();
        (format!("({}) AS {alias}", relation.text), columns(&alias, &relation.kinds))
    }

    fn sort_key(&mut self, scope: &Scope) -> String {
        format!(
            "{}{}",
            self.pick(scope).0,
            self.pick(&["", " DESC", " NULLS FIRST", " DESC NULLS LAST"])
        )
    }

    fn total_order(&mut self, scope: &Scope) -> String {
        format!("{}, {}", self.sort_key(scope), list(scope.iter().map(|(name, _)| name.clone())))
    }

    fn limit(&mut self) -> String {
        self.pick(&[
            " LIMIT 1",
            " LIMIT 2",
            " LIMIT 4",
            " LIMIT 2 OFFSET 1",
            " OFFSET 2",
            " LIMIT 0",
        ])
        .into()
    }

    /// Needs an ORDER BY.
    fn limit_or_ties(&mut self) -> String {
        match self.chance(0.6) {
            true => self.limit(),
            false => {
                format!("{}{}", self.pick(&["", "", " OFFSET 1", " OFFSET 3"]), self.with_ties())
            }
        }
    }

    fn with_ties(&mut self) -> String {
        format!(" FETCH FIRST {} ROWS WITH TIES", self.pick(&[1, 1, 2, 3]))
    }

    /// A table or a subquery, as an item of FROM.
    fn item(&mut self, depth: usize, outer: &Scope) -> (String, Scope) {
        if depth > 0 && self.chance(0.6) {
            let relation = self.relation(depth, outer);
            return self.aliased(relation);
        }
        let ((table, kinds), alias) = (self.pick(&self.tables.clone()), self.alias());
        (format!("{table} AS {alias}"), columns(&alias, &kinds))
    }

    /// FROM and WHERE.
    fn source(&mut self, depth: usize, outer: &Scope) -> (String, Scope) {
        let (mut from, mut scope) = self.item(depth, outer);
        for _ in 0..self.pick(&[0, 0, 0, 1, 1, 2]) {
            let join = self.pick(&[
                "JOIN",
                "JOIN",
                "JOIN",
                "LEFT JOIN",
                "LEFT JOIN",
                "RIGHT JOIN",
                "FULL JOIN",
                "LATERAL",
                "SERIES",
            ]);
            let (item, right) = match join {
                "LATERAL" => {
                    let relation = self.relation(depth.max(1), &[&outer[..], &scope[..]].concat());
                    self.aliased(relation)
                }
                "SERIES" => {
                    let (alias, end) = (self.alias(), self.value(Kind::Int, &scope));
                    (
                        format!("generate_series(1, least({end}, 2)) AS {alias} (c0)"),
                        columns(&alias, &[Kind::Int]),
                    )
                }
                _ => self.item(depth.saturating_sub(1), outer),
            };
            let mut on = self.link(&scope, &right, join != "FULL JOIN");
            scope.extend(right);
            if join != "FULL JOIN" && self.chance(0.25) {
                on = format!("{on} AND {}", self.condition(depth.min(1), &scope, outer));
            }
            from = match join {
                "LATERAL" if self.chance(0.5) => format!("{from} LEFT JOIN LATERAL {item} ON true"),
                "LATERAL" | "SERIES" => format!("{from} CROSS JOIN LATERAL {item}"),
                _ => format!("{from} {join} {item} ON {on}"),
            };
        }
        let mut conditions = Vec::new();
        if !outer.is_empty() && self.chance(0.7) {
            conditions.push(self.link(&scope, outer, true));
        }
        if self.chance(0.5) {
            conditions.push(self.condition(depth, &scope, outer));
        }
        (
            if conditions.is_empty() {
                from
            } else {
                format!("{from} WHERE {}", conditions.join(" AND "))
            },
            scope,
        )
    }

    /// A comparison between two scopes.
    fn link(&mut self, left: &Scope, right: &Scope, any_operator: bool) -> String {
        let pairs: Vec<(String, String)> = left
            .iter()
            .flat_map(|(a, kind)| {
                right
                    .iter()
                    .filter(move |(_, other)| other == kind)
                    .map(move |(b, _)| (a.clone(), b.clone()))
            })
            .collect();
        if pairs.is_empty() {
            return "true".into();
        }
        let (a, b) = self.pick(&pairs);
        let operator = if any_operator {
            self.pick(&["=", "=", "=", "=", "<", "<>", "IS NOT DISTINCT FROM"])
        } else {
            "="
        };
        format!("{a} {operator} {b}")
    }

    fn column(&mut self, kind: Kind, scope: &Scope) -> String {
        let suitable: Scope = scope.iter().filter(|(_, k)| *k == kind).cloned().collect();
        if suitable.is_empty() { self.pick(kind.values()).into() } else { self.pick(&suitable).0 }
    }

    fn value(&mut self, kind: Kind, scope: &Scope) -> String {
        let (a, b, constant) =
            (self.column(kind, scope), self.column(kind, scope), self.pick(kind.values()));
        match (self.random.random_range(0..12), kind) {
            (0, _) => format!("coalesce({a}, {constant})"),
            (1, _) => format!("CASE WHEN {b} > {constant} THEN {a} END"),
            (2, _) if kind.is_text() => format!("({a} || {b})"),
            // Infinity less itself would fail.
            (2, Kind::Interval) => format!("({a} + {b})"),
            (2, _) => format!("({a} - {b})"),
            (3, _) if kind.is_number() => format!("abs({a})"),
            (3, Kind::Interval) => {
                let [mins, years] = [(); 2].map(|()| self.column(Kind::Int, scope));
                format!("make_interval(mins => ({mins})::int, years => ({years})::int)")
            }
            (3, _) => format!("substring({a} FROM 1 FOR 1)"),
            (4, Kind::Double) => format!("({})::float8", self.column(Kind::Real, scope)),
            _ => a,
        }
    }

    fn condition(&mut self, depth: usize, scope: &Scope, outer: &Scope) -> String {
        let kind = self.pick(scope).1;
        let (value, operator) =
            (self.value(kind, scope), self.pick(&["=", "<>", "<", "<=", ">", ">="]));
        let visible = [&outer[..], &scope[..]].concat();
        let visible = if self.chance(0.6) { visible } else { Scope::new() };
        match self.random.random_range(0..if depth == 0 { 6 } else { 13 }) {
            0 => format!("{value} IS {}NULL", self.pick(&["", "NOT "])),
            1 => format!(
                "({} OR {})",
                self.condition(depth, scope, outer),
                self.condition(0, scope, outer)
            ),
            2 => format!("{value} {operator} {}", self.column(kind, scope)),
            3..6 => format!("{value} {operator} {}", self.pick(kind.values())),
            6 | 7 => format!(
                "{}EXISTS ({})",
                self.pick(&["", "NOT "]),
                self.relation(depth, &visible).text
            ),
            8 | 9 => {
                format!(
                    "{value} {}IN ({})",
                    self.pick(&["", "NOT "]),
                    self.one_column(kind, depth, &visible)
                )
            }
            10 => format!(
                "{value} {operator} {} ({})",
                self.pick(&["ANY", "ALL"]),
                self.one_column(kind, depth, &visible)
            ),
            // A mean of floats is rounded, so it is compared and not passed on.
            _ if matches!(kind, Kind::Real | Kind::Double) && self.chance(0.7) => {
                let (from, inner) = self.source(depth - 1, &visible);
                format!("{value} {operator} (SELECT avg({}) FROM {from})", self.value(kind, &inner))
            }
            _ => format!("{value} {operator} {}", self.scalar(kind, depth, &visible)),
        }
    }

    fn one_column(&mut self, kind: Kind, depth: usize, outer: &Scope) -> String {
        let (from, scope) = self.source(depth - 1, outer);
        format!("SELECT {} FROM {from}", self.value(kind, &scope))
    }

    fn scalar(&mut self, kind: Kind, depth: usize, outer: &Scope) -> String {
        let (from, scope) = self.source(depth - 1, outer);
        match self.chance(0.7) {
            true => format!("(SELECT {} FROM {from})", self.aggregate(kind, &scope)),
            false => format!(
                "(SELECT {} FROM {from} ORDER BY {}, 1 LIMIT 1)",
                self.column(kind, &scope),
                self.sort_key(&scope)
            ),
        }
    }

    fn aggregate(&mut self, kind: Kind, scope: &Scope) -> String {
        let (x, int) = (self.value(kind, scope), self.value(Kind::Int, scope));
        let any = self.pick(scope).0;
        let distinct = self.pick(&["", "", "", "DISTINCT "]);
        let call = match (self.random.random_range(0..10), kind) {
            (0 | 1, _) => format!("min({x})"),
            (2, _) => format!("max({x})"),
            (3, _) => format!("percentile_disc(0.5) WITHIN GROUP (ORDER BY {x})"),
            (4..7, Kind::Real) => format!("sum({distinct}({x})::float8)"),
            (4..7, _) if !kind.is_text() => format!("sum({distinct}{x})"),
            (_, Kind::Double) => format!("sum({distinct}{x})"),
            (_, Kind::Real | Kind::Interval) => format!("avg({distinct}{x})"),
            (7, Kind::Int) => "count(*)".into(),
            (_, Kind::Int) => format!("count({distinct}{any})"),
            (7, Kind::Numeric) => format!("{}({int})", self.pick(&["var_pop", "stddev_samp"])),
            (_, Kind::Numeric) => format!("avg({distinct}{})", self.pick(&[int, x])),
            (4..7, _) => format!("string_agg({x}, ',' ORDER BY {}, {x})", self.sort_key(scope)),
            _ => format!("max({x})"),
        };
        let filter = if self.chance(0.2) {
            format!(" FILTER (WHERE {})", self.condition(0, scope, scope))
        } else {
            String::new()
        };
        format!("({call}{filter})::{}", kind.name())
    }

    fn window(&mut self, scope: &Scope) -> (String, Kind) {
        let partition = if self.chance(0.6) {
            format!("PARTITION BY {}", self.pick(scope).0)
        } else {
            String::new()
        };
        let (order, total) = (self.sort_key(scope), self.total_order(scope));
        let ((any, kind), int) = (self.pick(scope), self.column(Kind::Int, scope));
        let (call, order, kind) = match self.random.random_range(0..9) {
            0 => ("row_number()".into(), format!("ORDER BY {total}"), Kind::Int),
            1 | 2 => (
                format!("{}()", self.pick(&["rank", "dense_rank"])),
                format!("ORDER BY {order}"),
                Kind::Int,
            ),
            3 => (format!("lag({any})"), format!("ORDER BY {total}"), kind),
            4 => (format!("sum({int})"), format!("ORDER BY {total} ROWS 1 PRECEDING"), Kind::Int),
            5 => (format!("sum({int})"), format!("ORDER BY {order}"), Kind::Int),
            6 => (format!("max({any})"), String::new(), kind),
            7 => (format!("avg({int})"), String::new(), Kind::Numeric),
            _ => ("count(*)".into(), String::new(), Kind::Int),
        };
        (format!("({call} OVER ({partition} {order}))::{}", kind.name()), kind)
    }

    fn outputs(&mut self, kinds: &[Kind], depth: usize, scope: &Scope, outer: &Scope) -> Scope {
        let visible = [&outer[..], &scope[..]].concat();
        let output = |&kind: &Kind| match self.random.random_range(0..12) {
            0 if depth > 0 => (self.scalar(kind, depth, &visible), kind),
            1 if kind == Kind::Int => {
                (format!("({})::int", self.condition(depth, scope, outer)), kind)
            }
            2 => (self.value(kind, &visible), kind),
            _ => (self.value(kind, scope), kind),
        };
        kinds.iter().map(output).collect()
    }

    fn relation(&mut self, depth: usize, outer: &Scope) -> Relation {
        let depth = depth - 1;
        let (from, scope) = self.source(depth, outer);
        let kinds: Vec<Kind> =
            (0..self.random.random_range(1..4)).map(|_| self.pick(&scope).1).collect();
        let outputs = self.outputs(&kinds, depth, &scope, outer);
        let positions = list((1..=kinds.len()).map(|i| i.to_string()));
        match self.random.random_range(0..17) {
            0 => select("DISTINCT ", &outputs, &from),
            1..5 => self.grouped(depth, &from, &scope, outer),
            5 | 6 => {
                let (other_from, other_scope) = self.source(depth, outer);
                let other = select("", &self.outputs(&kinds, 0, &other_scope, outer), &other_from);
                let operator = self.pick(&[
                    "UNION ALL",
                    "UNION",
                    "INTERSECT",
                    "INTERSECT ALL",
                    "EXCEPT",
                    "EXCEPT ALL",
                ]);
                Relation {
                    text: format!("{} {operator} {}", select("", &outputs, &from).text, other.text),
                    kinds,
                }
            }
            7 | 8 => {
                let outputs =
                    [vec![self.window(&scope), self.pick(&scope)], vec![self.pick(&scope)]]
                        .concat();
                select("", &outputs, &from)
            }
            9 => {
                let rank = format!(
                    "{}() OVER (PARTITION BY {} ORDER BY {})",
                    self.pick(&["rank", "dense_rank"]),
                    self.pick(&scope).0,
                    self.sort_key(&scope)
                );
                let (from, scope) =
                    self.aliased(select("", &[vec![(rank, Kind::Int)], outputs].concat(), &from));
                select(
                    "",
                    &scope[1..],
                    &format!("{from} WHERE {} {}", scope[0].0, self.pick(&["= 1", "<= 2", "< 2"])),
                )
            }
            10 | 14 => {
                let key = self.sort_key(&scope);
                let order = match self.random.random_range(0..4) {
                    0 => format!("{key}{}", self.with_ties()),
                    1 => format!("{positions}{}", self.limit_or_ties()),
                    _ => format!("{key}, {positions}{}", self.limit_or_ties()),
                };
                select("", &outputs, &format!("{from} ORDER BY {order}"))
            }
            11 => {
                let key = self.pick(&scope).0;
                let order =
                    format!("{from} ORDER BY {key}, {}, {positions}", self.sort_key(&scope));
                select(&format!("DISTINCT ON ({key}) "), &outputs, &order)
            }
            12 => {
                let (name, a, b) = (self.alias(), self.alias(), self.alias());
                let (left, right) = (columns(&a, &kinds), columns(&b, &kinds));
                let body = select(
                    "",
                    &[self.pick(&left), self.pick(&right)],
                    &format!("{name} {a} JOIN {name} {b} ON {}", self.link(&left, &right, true)),
                );
                Relation {
                    text: format!(
                        "WITH {name} AS ({}) {}",
                        select("", &outputs, &from).text,
                        body.text
                    ),
                    ..body
                }
            }
            13 => {
                let series = (
                    format!("generate_series(1, least({}, 2))", self.column(Kind::Int, &scope)),
                    Kind::Int,
                );
                select("", &[outputs, vec![series]].concat(), &from)
            }
            _ => select("", &outputs, &from),
        }
    }

    fn grouped(&mut self, depth: usize, from: &str, scope: &Scope, outer: &Scope) -> Relation {
        let keys: Scope = (0..self.pick(&[0, 1, 1, 1, 2])).map(|_| self.pick(scope)).collect();
        let mut outputs: Scope = keys.iter().filter(|_| self.chance(0.8)).cloned().collect();
        for _ in 0..self.random.random_range(1..3) {
            let kind = if self.chance(0.5) { self.pick(&KINDS) } else { self.pick(scope).1 };
            let aggregate = self.aggregate(kind, scope);
            outputs.push((
                if kind.is_number() && self.chance(0.2) {
                    format!("sign({aggregate})::{}", kind.name())
                } else {
                    aggregate
                },
                kind,
            ));
        }
        let names = list(keys.iter().map(|(name, _)| name.clone()));
        let grouping = match self.pick(&["", "", "", "", "ROLLUP", "CUBE"]) {
            _ if keys.is_empty() => String::new(),
            "" => format!(" GROUP BY {names}"),
            sets => {
                outputs.push((format!("GROUPING({names})"), Kind::Int));
                format!(" GROUP BY {sets} ({names})")
            }
        };
        let having = match self.random.random_range(0..8) {
            0 if depth > 0 => format!(
                " HAVING {} > {}",
                self.aggregate(Kind::Int, scope),
                self.scalar(Kind::Int, depth, outer)
            ),
            0 | 1 => format!(" HAVING {} > 1", self.aggregate(Kind::Int, scope)),
            _ => String::new(),
        };
        select("", &outputs, &format!("{from}{grouping}{having}"))
    }
}

fn list(items: impl IntoIterator<Item = String>) -> String {
    items.into_iter().collect::<Vec<_>>().join(", ")
}

fn columns(alias: &str, kinds: &[Kind]) -> Scope {
    kinds.iter().enumerate().map(|(i, kind)| (format!("{alias}.c{i}"), *kind)).collect()
}

fn select(quantifier: &str, outputs: &[(String, Kind)], rest: &str) -> Relation {
    let named = list(outputs.iter().enumerate().map(|(i, (value, _))| format!("{value} AS c{i}")));
    Relation {
        text: format!("SELECT {quantifier}{named} FROM {rest}"),
        kinds: outputs.iter().map(|(_, kind)| *kind).collect(),
    }
}
