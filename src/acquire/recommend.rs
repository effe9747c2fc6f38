//! Answers a request: with the best options, or with what stood in their way.

use itertools::Itertools;

use super::graph::{JoinGraph, TargetGraph};
use super::request::{Request, SearchMethod};
use super::search::shortfall::{self, Shortfall};
use super::search::{Estimator, Outline, Prices, Ranked, Search, is_tie, samples};
use super::{join_query, projection};
use crate::catalog::join_graph::{self, Terms};
use crate::catalog::ledger::PurchaseId;
use crate::catalog::{Amount, Dataset, watch};
use crate::market::allowance::Meter;
use crate::market::reports::{self, Report};
use crate::pg::{
    Oid, Result, Role, Sql, SqlState, notice, with_fixed_settings, with_latest_snapshot,
};

/// While nothing qualifies, each round samples at this many times the rates of the last.
const BOOST_STEP: f64 = 4.0;
/// How many times the stored rates each round samples at. Each after the first reads the tables.
const BOOSTS: [f64; 3] = [1.0, BOOST_STEP, BOOST_STEP * BOOST_STEP];
/// The most rows of a join that are listed, also on the full data, since they are held in memory.
pub const MOST_JOIN_ROWS: i32 = 1_000_000;
/// Beyond the top k, so many options of equal score are compared by price. Each needs quotes.
const MOST_TIES: usize = 20;

/// The columns of the type `pricing.recommendation`.
pub const COLUMNS: [(&str, &str); 13] = [
    ("rank", "integer"),
    ("correlation", "double precision"),
    ("quality", "double precision"),
    ("join_informativeness", "double precision"),
    ("price", "numeric"),
    ("queries", "text[]"),
    ("prices", "numeric[]"),
    ("join_query", "text"),
    ("join_rows", "double precision"),
    ("tables", "text[]"),
    ("is_exact", "boolean"),
    ("search", "text"),
    ("score", "double precision"),
];
/// A report that release 0.1.0 stored has only so many of them.
pub const FEWEST_COLUMNS: usize = 12;

pub type Recommendation = [String; COLUMNS.len()];

struct Options {
    rows: Vec<Recommendation>,
    /// Even the first is one.
    is_last_resort: bool,
}

/// Searches the datasets that ask for no fee.
pub fn free(request: &Request) -> Result<Vec<Recommendation>> {
    let (free, dear): (Vec<_>, Vec<_>) = open_datasets(request)?
        .into_iter()
        .partition(|(dataset, terms)| fee(dataset, terms) == Amount::ZERO);
    if let Some((dataset, terms)) = dear.first() {
        let message = format!(
            "dataset \"{}\" asks a fee of {} for a recommendation",
            dataset.name, terms.fee
        );
        if request.datasets.is_some() || free.is_empty() {
            return Err(SqlState::TooExpensive
                .error(message)
                .hint("Pay it with pricing.buy_recommendation."));
        }
        notice(format!("{message}: only pricing.buy_recommendation searches those that do"));
    }
    let Options { rows, is_last_resort } =
        best(&graph(request, &free)?, request, &Meter::default())??;
    // Only here: a paid report must tell nothing before its purchase has committed.
    if is_last_resort {
        notice(
            "the first option may be meaningless: its join matches few rows, or only repeats them"
                .to_owned(),
        );
    }
    Ok(rows)
}

/// Charges the fees of the datasets that could be of use. That nothing qualifies is paid for too,
/// since it tells as much.
pub fn paid(request: &Request, max_fee: Option<Amount>) -> Result<PurchaseId> {
    let datasets = open_datasets(request)?;
    let graph = graph(request, &datasets)?;
    let tables_on_sale = graph.tables_on_sale().unique_by(|on_sale| on_sale.dataset.id);
    let fees = tables_on_sale
        .map(|on_sale| (on_sale.dataset, fee(on_sale.dataset, on_sale.terms)))
        .collect_vec();
    let description = format!("a recommendation for {}", request.attributes.join(", "));
    let meter = Meter::default();
    let purchase = reports::sell(&fees, max_fee, &description, || {
        Ok(match best(&graph, request, &meter)? {
            Ok(options) => {
                Report::Rows(&COLUMNS, options.rows.into_iter().map(Vec::from).collect())
            }
            Err(shortfall) => Report::Refusal(shortfall),
        })
    })?;
    // Where there is no fee, the prices were seen for nothing.
    let paid = fees.iter().filter(|(_, fee)| *fee > Amount::ZERO);
    meter.give_back_on_commit(paid.map(|(dataset, _)| *dataset));
    Ok(purchase)
}

fn fee(dataset: &Dataset, terms: &Terms) -> Amount {
    if dataset.is_sold_by(Role::current()) { Amount::ZERO } else { terms.fee }
}

fn open_datasets(request: &Request) -> Result<Vec<(Dataset, Terms)>> {
    // An old snapshot must not keep alive what a seller has since withdrawn.
    let mut open = with_fixed_settings(|| {
        with_latest_snapshot(|| join_graph::datasets(Some(Role::current())))
    });
    if let Some(names) = &request.datasets {
        if let Some(missing) =
            names.iter().find(|name| open.iter().all(|(dataset, _)| dataset.name != **name))
        {
            return Err(SqlState::NotAllowed.error(format!(
                "dataset \"{missing}\" is not in the join graph, or not open to {}",
                Role::current()
            )));
        }
        open.retain(|(dataset, _)| names.contains(&dataset.name));
    }
    match open.is_empty() {
        true => Err(SqlState::WrongState
            .error(format!(
                "no dataset in the join graph is there for {} to search",
                Role::current()
            ))
            .hint(
                "A seller adds one with pricing.build_join_graph, and \
                 lets a role buy with pricing.allow.",
            )),
        false => Ok(open),
    }
}

fn graph<'a>(request: &Request, datasets: &'a [(Dataset, Terms)]) -> Result<JoinGraph<'a>> {
    let mut graph = with_fixed_settings(|| JoinGraph::new(request, datasets))?;
    if graph.useful.is_empty() {
        return Err(SqlState::InvalidArgument
            .error(request.no_join_message())
            .hint("The view pricing.join_edges shows the joins that there are."));
    }
    samples::read_own_tables(&mut graph, request.method == SearchMethod::Full)?;
    Ok(graph)
}

/// The inner error says that nothing qualifies.
fn best(graph: &JoinGraph, request: &Request, meter: &Meter) -> Result<Result<Options>> {
    let tables_on_sale = graph.tables_on_sale().collect_vec();
    let is_full = request.method == SearchMethod::Full;
    if let Some(on_sale) =
        tables_on_sale.iter().find(|on_sale| is_full && on_sale.terms.max_rate < 1.0)
    {
        return Err(SqlState::NotAllowed.error(format!(
            "the seller of dataset \"{}\" allows no search on the full data",
            on_sale.dataset.name
        )));
    }
    let stale = if is_full { Vec::new() } else { report_stale_tables(graph) };
    let join_rows = tables_on_sale
        .iter()
        .map(|on_sale| on_sale.terms.max_join_rows)
        .max()
        .unwrap_or(Terms::default().max_join_rows);
    let (mut prices, mut refusal) = (Prices::new(graph, meter), None);
    for &boost in if is_full { &[f64::INFINITY][..] } else { &BOOSTS } {
        let join_rows = (f64::from(join_rows) * boost).min(MOST_JOIN_ROWS.into()) as u64;
        let mut search = Search::new(
            graph,
            request,
            &mut prices,
            Estimator::new(graph, boost, join_rows, request),
        );
        let method = match search.run() {
            Err(error) if error.state == SqlState::LimitExceeded && refusal.is_some() => break,
            outcome => outcome?,
        };
        let options = qualified(&mut search, request)?;
        if let Some(first) = options.first() {
            let is_last_resort = first.outline.measured.is_last_resort;
            let ranked = (1..).zip(&options);
            let rows = ranked
                .map(|(rank, option)| describe(graph, &mut search, rank, option, method, &stale));
            return Ok(Ok(Options { rows: rows.collect::<Result<_>>()?, is_last_resort }));
        }
        let Shortfall { error, is_final } = shortfall::explain(&mut search, request)?;
        refusal = Some(error);
        if is_final || !can_sample_more(graph, boost) {
            break;
        }
    }
    Ok(Err(refusal.expect("a round has run")))
}

/// The tables that have changed since they were sampled. A notice names the first.
fn report_stale_tables(graph: &JoinGraph) -> Vec<Oid> {
    let stale = with_fixed_settings(|| {
        let members = graph.tables_on_sale().map(|on_sale| on_sale.member);
        members
            .filter_map(|member| Some((&member.table, watch::since_sample(member)?)))
            .collect_vec()
    });
    if let Some((table, reason)) = stale.first() {
        notice(format!("the join graph may be stale for {table}: {reason}"));
    }
    stale.iter().map(|(table, _)| table.oid).collect()
}

/// Whether the next round would have a larger sample of some table.
fn can_sample_more(graph: &JoinGraph, boost: f64) -> bool {
    let mut useful = graph.useful.iter().map(|vertex| &graph.vertices[*vertex]);
    with_fixed_settings(|| {
        useful
            .any(|vertex| samples::rate(vertex, BOOST_STEP * boost) > samples::rate(vertex, boost))
    })
}

/// An option's values for [`COLUMNS`].
fn describe(
    graph: &JoinGraph,
    search: &mut Search,
    rank: usize,
    option: &Candidate,
    method: SearchMethod,
    stale: &[Oid],
) -> Result<Recommendation> {
    let Outline { tree, measured, .. } = &option.outline;
    let list = |texts: Vec<String>| Sql::array_literal(&texts.into_iter().map(Some).collect_vec());
    let projections = search.prices.projections(tree).into_iter();
    let queries =
        projections.map(|own| projection::query(&graph.vertices[own.vertex].table, &own.columns));
    let is_fresh =
        tree.vertices.iter().all(|vertex| !stale.contains(&graph.vertices[*vertex].table.oid));
    Ok([
        rank.to_string(),
        measured.correlation.to_string(),
        search.quality(&option.target)?.to_string(),
        search.informativeness(&option.target)?.to_string(),
        option.price().to_string(),
        list(queries.collect()),
        list(option.prices.iter().map(Amount::to_string).collect()),
        with_fixed_settings(|| join_query::query(graph, tree)),
        measured.rows.round().to_string(),
        list(search.table_names(tree)),
        (measured.is_exact && is_fresh).to_string(),
        method.name().to_owned(),
        measured.score.to_string(),
    ])
}

/// What the manual calls an option.
struct Candidate {
    target: TargetGraph,
    outline: Outline,
    prices: Vec<Amount>,
}

impl Candidate {
    fn price(&self) -> Amount {
        self.prices.iter().copied().sum()
    }
}

/// The top k that meet all constraints, and add something to those before them. Of those with the
/// same score, the cheaper comes first.
fn qualified(search: &mut Search, request: &Request) -> Result<Vec<Candidate>> {
    let mut options = Vec::<Candidate>::new();
    for ties in search.ranked()?.chunk_by(|a, b| is_tie(a.score, b.score)) {
        let mut ties = ties.iter().peekable();
        while options.len() < request.top && ties.peek().is_some() {
            let mut priced = Vec::new();
            while options.len() + priced.len() < request.top + MOST_TIES
                && let Some(Ranked { target, .. }) = ties.next()
            {
                let better = options.iter().map(|option| &option.outline);
                if let Some(outline) = search.outline(target, better)?
                    && let Some(prices) = search.prices.in_turn(&outline.tree)
                {
                    let option = Candidate { target: target.clone(), outline, prices };
                    priced.extend(Some(option).filter(|option| option.price() <= request.budget));
                }
            }
            priced.sort_by_key(|option| {
                let Outline { tree, undeclared_joins, .. } = &option.outline;
                (option.price(), tree.vertices.len(), *undeclared_joins)
            });
            for option in priced {
                let is_covered = |better: &Candidate| {
                    option.outline.adds_nothing_to(&better.outline, request.objective)
                };
                if !options.iter().any(is_covered) {
                    options.push(option);
                }
            }
        }
    }
    options.truncate(request.top);
    Ok(options)
}
