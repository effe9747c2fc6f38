//! Conflict sets by their definition: apply a neighbor with real DML, run the
//! query again, compare, and roll back.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::ControlFlow;

use postgres::error::DbError;
use postgres::types::Type;
use sqlparser::ast::{
    self, Expr, LimitClause, OrderByExpr, OrderByKind, SelectItem, SetExpr, VisitMut, VisitorMut,
    WindowType,
};

use crate::database::{TextRow, literal};
use crate::{Session, syntax};

/// A query to price, and one that states its answer with no choice left open.
pub struct Case {
    pub query: String,
    reference: Option<String>,
}

impl Case {
    /// For a query whose open choices the tie-break in this file can close.
    pub fn new(query: impl Into<String>) -> Self {
        Self { query: query.into(), reference: None }
    }

    pub fn meaning(query: &str, reference: &str) -> Self {
        Self { query: query.into(), reference: Some(reference.into()) }
    }
}

pub fn cases<T: AsRef<str>>(queries: &[T]) -> Vec<Case> {
    queries.iter().map(|query| Case::new(query.as_ref())).collect()
}

/// A neighbor as the statements that turn the database into it.
pub struct Update {
    pub id: i32,
    /// The first that it changes.
    pub table: String,
    pub statements: String,
    /// What the last statement must return: the new rows, as jsonb.
    pub new_rows: Vec<String>,
}

pub fn updates(session: &mut Session, dataset: &str) -> Vec<Update> {
    session.run(&format!(
        "CREATE TEMP TABLE listed AS SELECT * FROM pricing.neighbors({})",
        literal(dataset)
    ));
    let mut updates = Vec::new();
    for table in session.lines("SELECT DISTINCT relation FROM listed") {
        let columns = session.value(&format!(
            "SELECT string_agg(quote_ident(attname), ', ') FROM pg_attribute
             WHERE attrelid = {}::regclass AND attnum > 0 AND NOT attisdropped AND attgenerated = ''",
            literal(&table)
        ));
        // A rolled-back change moves no row, so each is looked up once.
        let located = session.rows(&format!(
            "WITH stored AS (SELECT to_jsonb(t.*)::text AS image, min(format('(%s, %L)', tableoid, ctid)) AS address
                             FROM {table} t GROUP BY 1)
             SELECT id, (SELECT string_agg(r::text, chr(30)) FROM jsonb_array_elements(new_rows) r), new_rows,
                    string_agg(address, ', '), count(address) = jsonb_array_length(old_rows)
             FROM listed, jsonb_array_elements(old_rows) AS old LEFT JOIN stored ON image = old::text
             WHERE relation = {}::regclass GROUP BY id, old_rows, new_rows",
            literal(&table)
        ));
        for row in located {
            let [id, listed, json, addresses, found] =
                [0, 1, 2, 3, 4].map(|i| row[i].clone().unwrap_or_default());
            assert_eq!(found, "t", "the old rows of neighbor {id} are in {table}");
            let statements = format!(
                "DELETE FROM {table} WHERE (tableoid, ctid) IN ({addresses});
                 INSERT INTO {table} AS t ({columns}) OVERRIDING SYSTEM VALUE
                 SELECT {columns} FROM jsonb_populate_recordset((SELECT t FROM {table} t LIMIT 0), {json}) RETURNING to_jsonb(t.*)",
                json = literal(&json),
            );
            let new_rows = listed.split('\u{1e}').map(str::to_owned).collect();
            updates.push(Update {
                id: id.parse().expect("an id is an integer"),
                table: table.clone(),
                statements,
                new_rows,
            });
        }
    }
    session.run("DROP TABLE listed");
    updates.sort_by_key(|update| update.id);
    // A uniform database is listed once for each table.
    updates.dedup_by(|next, update| {
        let is_same = next.id == update.id;
        if is_same {
            update.statements += &format!(";\n{}", next.statements);
            update.new_rows.append(&mut next.new_rows);
        }
        is_same
    });
    updates
}

impl Update {
    /// Runs `inspect` on the neighbor. PostgreSQL checks every constraint but
    /// the foreign keys, which would object to the moment between the statements.
    pub fn applied<T>(&self, session: &mut Session, inspect: impl FnOnce(&mut Session) -> T) -> T {
        session.run("BEGIN; SET LOCAL session_replication_role = replica");
        assert_eq!(session.lines(&self.statements), self.new_rows, "neighbor {}", self.id);
        session.run("SAVEPOINT applied");
        let result = inspect(session);
        session.run("ROLLBACK");
        result
    }
}

/// A query whose answer depends on the data alone.
struct Reference {
    text: String,
    is_sequence: bool,
    is_number: Vec<bool>,
}

impl Reference {
    fn of(session: &mut Session, case: &Case) -> Self {
        let text = case.reference.as_ref().unwrap_or(&case.query);
        let described =
            session.client.prepare(text).unwrap_or_else(|error| panic!("{text}\n{error:?}"));
        let numbers = [Type::NUMERIC, Type::FLOAT4, Type::FLOAT8];
        let is_number: Vec<bool> =
            described.columns().iter().map(|column| numbers.contains(column.type_())).collect();
        let parsed = syntax::parse(text);
        let Ok(query) = &parsed else {
            // Syntax that the parser lacks is fine where no tie-break is needed.
            let last_clauses = text.rsplit(')').next().unwrap_or_default();
            let is_sequence = last_clauses.contains("ORDER BY");
            let is_closed = case.reference.is_some() || !is_sequence && !text.contains("LIMIT");
            assert!(is_closed, "{text}\n{parsed:?}");
            return Self { text: text.clone(), is_sequence, is_number };
        };
        let is_sequence = query.order_by.is_some();
        if case.reference.is_some() {
            return Self { text: text.clone(), is_sequence, is_number };
        }
        let mut query = query.clone();
        let _ = query.visit(&mut NumberPeers);
        if query.fetch.is_some() {
            // More sort keys would leave no ties, so the rows are counted without them.
            let count = format!("SELECT count(*) FROM ({}) AS fetched", syntax::print(&query));
            let limit =
                Some(Expr::Subquery(syntax::parse(&count).expect("it was read before").into()));
            let offset = match query.limit_clause {
                Some(LimitClause::LimitOffset { offset, .. }) => offset,
                _ => None,
            };
            query.limit_clause =
                Some(LimitClause::LimitOffset { limit, offset, limit_by: Vec::new() });
            query.fetch = None;
        }
        if is_sequence || query.limit_clause.is_some() {
            let order = query.order_by.get_or_insert(ast::OrderBy {
                kind: OrderByKind::Expressions(Vec::new()),
                interpolate: None,
            });
            if let OrderByKind::Expressions(keys) = &mut order.kind {
                keys.extend(
                    (1..=is_number.len())
                        .map(|i| ascending(Expr::value(ast::Value::Number(i.to_string(), false)))),
                );
            }
        }
        Self { text: syntax::print(&query), is_sequence, is_number }
    }

    /// Like [`Self::answer`], within [`Update::applied`].
    fn answer_on_neighbor(&self, session: &mut Session) -> Option<Vec<TextRow>> {
        // A neighbor may close a cycle. A query that does not end has failed.
        if self.text.to_lowercase().contains("recursive") {
            session.run("SET LOCAL statement_timeout = '1s'");
        }
        let answer = self.answer(session);
        if answer.is_none() {
            session.run("ROLLBACK TO applied");
        }
        answer
    }

    /// None if the query fails.
    fn answer(&self, session: &mut Session) -> Option<Vec<TextRow>> {
        let mut rows = session.try_rows(&self.text).ok()?;
        for (cell, _) in rows
            .iter_mut()
            .flat_map(|row| row.iter_mut().zip(&self.is_number))
            .filter(|(_, number)| **number)
        {
            *cell = cell.as_deref().map(by_value);
        }
        if !self.is_sequence {
            rows.sort();
        }
        Some(rows)
    }
}

pub(crate) fn by_value(number: &str) -> String {
    let has_zeros_to_trim = number.contains('.') && !number.contains('e');
    match if has_zeros_to_trim {
        number.trim_end_matches('0').trim_end_matches('.')
    } else {
        number
    } {
        "-0" => "0".into(),
        trimmed => trimmed.into(),
    }
}

fn ascending(expr: Expr) -> OrderByExpr {
    OrderByExpr { expr, options: ast::OrderByOptions::default(), with_fill: None }
}

/// Has `row_number` and `ntile` take peers in the order of the columns selected beside them.
struct NumberPeers;

impl VisitorMut for NumberPeers {
    type Break = ();

    fn post_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<()> {
        let SetExpr::Select(select) = &mut *query.body else { return ControlFlow::Continue(()) };
        let exprs = select.projection.iter_mut().filter_map(|item| match item {
            SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => Some(expr),
            _ => None,
        });
        let (columns, others): (Vec<&mut Expr>, Vec<&mut Expr>) = exprs
            .partition(|expr| matches!(expr, Expr::Identifier(_) | Expr::CompoundIdentifier(_)));
        for expr in others {
            if let Expr::Function(ast::Function {
                name,
                over: Some(WindowType::WindowSpec(window)),
                ..
            }) = expr
                && ["row_number", "ntile"].contains(&name.to_string().as_str())
            {
                window.order_by.extend(columns.iter().map(|column| ascending((**column).clone())));
            }
        }
        ControlFlow::Continue(())
    }
}

/// The conflict set of each case among the neighbors that `is_checked` accepts
/// for it, or None for a case that fails on the data as it is.
fn conflict_sets(
    session: &mut Session,
    updates: &[Update],
    cases: &[Case],
    is_checked: impl Fn(usize, i32) -> bool,
) -> Vec<Option<Vec<i32>>> {
    let references: Vec<Reference> =
        cases.iter().map(|case| Reference::of(session, case)).collect();
    let answers: Vec<Option<Vec<TextRow>>> =
        references.iter().map(|reference| reference.answer(session)).collect();
    let mut sets: Vec<Option<Vec<i32>>> =
        answers.iter().map(|answer| answer.as_ref().map(|_| Vec::new())).collect();
    for update in updates {
        let checked: Vec<usize> =
            (0..cases.len()).filter(|case| is_checked(*case, update.id)).collect();
        if checked.is_empty() {
            continue;
        }
        update.applied(session, |session| {
            for case in checked {
                let Some(set) = &mut sets[case] else { continue };
                if references[case].answer_on_neighbor(session) != answers[case] {
                    set.push(update.id);
                }
            }
        });
    }
    sets
}

/// For each neighbor and each case, a number that stands for the answer there. The true one is 0.
pub fn answer_labels(session: &mut Session, dataset: &str, cases: &[Case]) -> Vec<Vec<usize>> {
    let references: Vec<Reference> =
        cases.iter().map(|case| Reference::of(session, case)).collect();
    let mut known: Vec<_> = references
        .iter()
        .map(|reference| HashMap::from([(reference.answer(session), 0)]))
        .collect();
    let mut labels = |session: &mut Session| {
        let label = |(reference, known): (&Reference, &mut HashMap<_, _>)| {
            let next = known.len();
            *known.entry(reference.answer_on_neighbor(session)).or_insert(next)
        };
        references.iter().zip(&mut known).map(label).collect()
    };
    updates(session, dataset).iter().map(|update| update.applied(session, &mut labels)).collect()
}

/// The shortcuts of the batched path, as the log names them.
pub const SHORTCUTS: [&str; 10] = [
    "leaders",
    "totals",
    "simpler",
    "small tables",
    "slices",
    "ranges",
    "partial sums",
    "one pass",
    "thresholds",
    "each value once",
];

/// What a comparison with the oracle covered.
#[derive(Debug, Default)]
pub struct Coverage {
    pub with_conflicts: usize,
    pub without_conflicts: Vec<String>,
    pub failing: usize,
    /// The queries that took the general path for some neighbor.
    pub not_batched: Vec<String>,
    /// For each label in the log, how many queries it ran for with the shortcuts forced.
    pub forced: BTreeMap<String, usize>,
}

impl Coverage {
    #[track_caller]
    pub fn all_batched(self) -> Self {
        assert!(self.not_batched.is_empty(), "not batched:\n{}", self.not_batched.join("\n"));
        assert_eq!(self.failing, 0, "a case fails on the data");
        self
    }

    /// That forcing them changes nothing shows little unless they ran.
    #[track_caller]
    pub fn took(self, shortcuts: &[&str]) -> Self {
        let missed: Vec<_> =
            shortcuts.iter().filter(|name| !self.forced.contains_key(**name)).collect();
        assert!(missed.is_empty(), "{missed:?} never ran, only {:?}", self.forced);
        self
    }

    /// A case without a conflict would show little.
    #[track_caller]
    pub fn all_with_conflicts(self) {
        assert!(
            self.without_conflicts.is_empty(),
            "no conflicts:\n{}",
            self.without_conflicts.join("\n")
        );
    }
}

/// Panics unless `pricing.conflicts` agrees with the oracle on every case and neighbor.
#[track_caller]
pub fn check(session: &mut Session, dataset: &str, cases: &[Case]) -> Coverage {
    check_sample(session, dataset, cases, 1)
}

/// Like [`check`], on every `stride`th neighbor and on some that are said to conflict.
#[track_caller]
pub fn check_sample(session: &mut Session, dataset: &str, cases: &[Case], stride: i32) -> Coverage {
    const CONFLICTS_SAMPLED: usize = 20;
    let updates = updates(session, dataset);
    let choose = |claimed: &[i32]| {
        let conflicts = claimed.iter().step_by(claimed.len().div_ceil(CONFLICTS_SAMPLED).max(1));
        let spaced = updates.iter().map(|update| update.id).filter(|id| id % stride == 0);
        // A claim may name a neighbor that does not exist.
        let claims = claimed.iter().filter(|id| *id % stride == 0).chain(conflicts);
        spaced.chain(claims.copied()).collect()
    };
    let (verdicts, forced) = compare(session, &updates, cases, choose);
    let mut coverage = Coverage { forced, ..Coverage::default() };
    let mut faults = Vec::new();
    for (Case { query, .. }, verdict) in cases.iter().zip(verdicts) {
        match verdict {
            Verdict::Agrees { conflicts, .. } => {
                coverage.with_conflicts += usize::from(conflicts > 0);
                coverage.without_conflicts.extend((conflicts == 0).then(|| query.clone()));
                if !session.is_batched(query) {
                    coverage.not_batched.push(query.clone());
                }
            }
            Verdict::BothFail => coverage.failing += 1,
            Verdict::Fault(fault) => faults.push(format!("{query}\n  {fault}")),
        }
    }
    assert!(
        faults.is_empty(),
        "{} of {} disagree with the oracle:\n{}",
        faults.len(),
        cases.len(),
        faults.join("\n")
    );
    coverage
}

/// How `pricing.conflicts` and the oracle compare on a case.
pub enum Verdict {
    Agrees { checked: usize, conflicts: usize },
    BothFail,
    Fault(String),
}

/// Compares each case on the neighbors that `choose` picks, given those that are said to conflict.
/// Also returns [`Coverage::forced`].
pub fn compare(
    session: &mut Session,
    updates: &[Update],
    cases: &[Case],
    choose: impl Fn(&[i32]) -> BTreeSet<i32>,
) -> (Vec<Verdict>, BTreeMap<String, usize>) {
    let mut labels = BTreeMap::new();
    let claims = |Case { query, .. }: &Case| {
        let claims = ["off", "on"].map(|setting| {
            let rows = session.try_rows(&format!(
                "SET LOCAL pricing.force_shortcuts = {setting}; SET LOCAL pricing.log_statements = {setting};
                 SELECT * FROM pricing.conflicts({}) ORDER BY 1",
                literal(query)
            ))?;
            Ok(rows.into_iter().flatten().flatten().flat_map(|id| id.parse()).collect())
        });
        for label in session.logged_labels() {
            *labels.entry(label).or_default() += 1;
        }
        claims
    };
    let claimed: Vec<[Claim; 2]> = cases.iter().map(claims).collect();
    let chosen: Vec<BTreeSet<i32>> = claimed
        .iter()
        .map(|[plain, _]| plain.as_deref().map(&choose).unwrap_or_default())
        .collect();
    let expected = conflict_sets(session, updates, cases, |case, id| chosen[case].contains(&id));
    let verdicts = claimed.into_iter().zip(&chosen).zip(expected);
    (verdicts.map(|((claims, chosen), expected)| judge(claims, chosen, expected)).collect(), labels)
}

/// What `pricing.conflicts` says.
type Claim = Result<Vec<i32>, Box<DbError>>;

fn judge(claims: [Claim; 2], chosen: &BTreeSet<i32>, expected: Option<Vec<i32>>) -> Verdict {
    let difference = |found: &[i32], expected: &[i32]| {
        let only = |a: &[i32], b: &[i32]| {
            a.iter().filter(|id| !b.contains(id)).take(8).copied().collect::<Vec<_>>()
        };
        format!("extra {:?}, missing {:?}", only(found, expected), only(expected, found))
    };
    let describe = |error: &DbError| format!("{}: {error}", error.code().code());
    Verdict::Fault(match (claims, expected) {
        // PostgreSQL takes a few bad arguments, such as that of chr(0), to be past a limit.
        ([Err(error), Err(_)], None) if ["21", "22", "54"].contains(&&error.code().code()[..2]) => {
            return Verdict::BothFail;
        }
        ([Err(error), _], _) => describe(&error),
        ([_, Err(error)], _) => format!("with the shortcuts forced, {}", describe(&error)),
        ([Ok(plain), Ok(forced)], _) if plain != forced => {
            format!("forcing the shortcuts changes it: {}", difference(&forced, &plain))
        }
        (_, None) => "has a price, but fails on the data".into(),
        ([Ok(mut found), _], Some(expected)) => {
            found.retain(|id| chosen.contains(id));
            if found == expected {
                return Verdict::Agrees { checked: chosen.len(), conflicts: found.len() };
            }
            difference(&found, &expected)
        }
    })
}

#[track_caller]
pub fn check_batched(session: &mut Session, dataset: &str, cases: &[Case]) -> Coverage {
    check(session, dataset, cases).all_batched()
}

#[track_caller]
pub fn check_each(session: &mut Session, dataset: &str, cases: &[Case]) {
    check_batched(session, dataset, cases).all_with_conflicts();
}
