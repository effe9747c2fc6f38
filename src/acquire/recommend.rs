//! Answers a request: with the best options, or with what stood in their way.

use itertools::Itertools;

use super::estimate::{Estimator, Measured};
use super::graph::{Graph, Target};
use super::prices::Prices;
use super::search::Search;
use super::shortfall::nearest;
use super::{Method, Request, statements, supply};
use crate::catalog::join_graph::{self, Terms};
use crate::catalog::ledger::PurchaseId;
use crate::catalog::{Amount, Dataset, watch};
use crate::market::reports::{self, Report};
use crate::pg::{Result, Role, Sql, SqlState, notice, pinned, with_latest_snapshot};

/// How many times the stored rates each round samples at, while nothing qualifies.
const BOOSTS: [f64; 3] = [1.0, 4.0, 16.0];
/// The most rows of a join that are listed, also on the full data.
pub const MOST_JOIN_ROWS: i32 = 1_000_000;
/// Beyond the top k, so many options of equal correlation are compared by price.
const MOST_TIES: usize = 20;

/// The columns of the type `pricing.recommendation`.
pub const COLUMNS: [(&str, &str); 12] = [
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
];

pub type Recommendation = [String; COLUMNS.len()];

/// Searches the datasets that ask for no fee.
pub fn free(request: &Request) -> Result<Vec<Recommendation>> {
    let (free, dear): (Vec<_>, Vec<_>) =
        open_datasets(request)?.into_iter().partition(|(dataset, terms)| fee(dataset, terms) == Amount::ZERO);
    if let Some((dataset, terms)) = dear.first() {
        let message =
            format!("dataset \"{}\" asks a fee of {} for a recommendation", dataset.name, terms.fee);
        if request.datasets.is_some() || free.is_empty() {
            return Err(SqlState::TooExpensive
                .error(message)
                .hint("Pay it with pricing.buy_recommendation."));
        }
        notice(format!("{message}: only pricing.buy_recommendation searches those that do"));
    }
    best(&graph(request, &free)?, request)?
}

/// Charges the fees of the datasets that could be of use. That nothing qualifies is paid for too, since it tells as much.
pub fn paid(request: &Request, max_fee: Option<Amount>) -> Result<PurchaseId> {
    let datasets = open_datasets(request)?;
    let graph = graph(request, &datasets)?;
    let offers = graph.offers().unique_by(|offer| offer.dataset.id);
    let fees = offers.map(|offer| (offer.dataset, fee(offer.dataset, offer.terms))).collect_vec();
    let description = format!("a recommendation for {}", request.attributes.join(", "));
    reports::sell(&fees, max_fee, &description, || {
        Ok(match best(&graph, request)? {
            Ok(options) => Report::Rows(&COLUMNS, options.into_iter().map(Vec::from).collect()),
            Err(shortfall) => Report::Refusal(shortfall),
        })
    })
}

fn fee(dataset: &Dataset, terms: &Terms) -> Amount {
    if dataset.is_sold_by(Role::current()) { Amount::ZERO } else { terms.fee }
}

fn open_datasets(request: &Request) -> Result<Vec<(Dataset, Terms)>> {
    // An old snapshot must not keep alive what a seller has since withdrawn.
    let mut open = pinned(|| with_latest_snapshot(|| join_graph::datasets(Some(Role::current()))));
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
            .error(format!("no dataset in the join graph is there for {} to search", Role::current()))
            .hint(
                "A seller adds one with pricing.build_join_graph, and lets a role buy with pricing.allow.",
            )),
        false => Ok(open),
    }
}

fn graph<'a>(request: &Request, datasets: &'a [(Dataset, Terms)]) -> Result<Graph<'a>> {
    let mut graph = pinned(|| Graph::new(request, datasets))?;
    if graph.useful.is_empty() {
        return Err(SqlState::InvalidArgument
            .error(format!("no join of at most {} tables connects the attributes", request.max_tables))
            .hint("The view pricing.join_edges shows the joins that there are."));
    }
    supply::read_own_tables(&mut graph, request.method == Method::Full)?;
    Ok(graph)
}

/// The inner error says that nothing qualifies.
fn best(graph: &Graph, request: &Request) -> Result<Result<Vec<Recommendation>>> {
    let offers = graph.offers().collect_vec();
    let is_full = request.method == Method::Full;
    if let Some(offer) = offers.iter().find(|offer| is_full && offer.terms.max_rate < 1.0) {
        return Err(SqlState::NotAllowed.error(format!(
            "the seller of dataset \"{}\" allows no search on the full data",
            offer.dataset.name
        )));
    }
    let stale = pinned(|| {
        offers
            .iter()
            .filter(|_| !is_full)
            .filter_map(|offer| Some((offer.member, watch::since_sample(offer.member)?)))
            .collect_vec()
    });
    if let Some((member, reason)) = stale.first() {
        notice(format!("the join graph may be stale for {}: {reason}", member.table));
    }
    let is_fresh =
        |node: &usize| stale.iter().all(|(member, _)| member.table.oid != graph.nodes[*node].table.oid);
    let join_rows =
        offers.iter().map(|offer| offer.terms.max_join_rows).max().unwrap_or(Terms::default().max_join_rows);
    let (mut prices, mut shortfall) = (Prices::new(graph), None);
    for &boost in if is_full { &[f64::INFINITY][..] } else { &BOOSTS } {
        let join_rows = (f64::from(join_rows) * boost).min(MOST_JOIN_ROWS.into()) as u64;
        let mut search =
            Search::new(graph, request, &mut prices, Estimator::new(graph, boost, join_rows, request.seed));
        let method = match search.run() {
            Err(error) if error.state == SqlState::LimitExceeded && shortfall.is_some() => break,
            outcome => outcome?,
        };
        let options = qualified(&mut search, request)?;
        if !options.is_empty() {
            let describe = |(rank, option): (usize, Candidate)| {
                let tree = search.tree(&option.target);
                let list =
                    |texts: Vec<String>| Sql::array_literal(&texts.into_iter().map(Some).collect_vec());
                let projections = search.prices.projections(&tree).into_iter();
                let queries = projections
                    .map(|(node, columns)| statements::projection(&graph.nodes[node].table, &columns));
                Ok([
                    (rank + 1).to_string(),
                    option.measured.correlation.to_string(),
                    search.quality(&option.target)?.to_string(),
                    search.informativeness(&option.target)?.to_string(),
                    option.price().to_string(),
                    list(queries.collect()),
                    list(option.prices.iter().map(Amount::to_string).collect()),
                    pinned(|| statements::join(graph, &tree)),
                    option.measured.rows.round().to_string(),
                    list(search.table_names(&tree)),
                    (option.measured.is_exact && tree.nodes.iter().all(is_fresh)).to_string(),
                    Method::NAMES
                        .iter()
                        .find(|(_, known)| *known == method)
                        .map_or("", |(name, _)| name)
                        .to_owned(),
                ])
            };
            return options.into_iter().enumerate().map(describe).collect::<Result<_>>().map(Ok);
        }
        let (error, is_final) = nearest(&mut search, request)?;
        shortfall = Some(error);
        let can_grow = pinned(|| {
            offers.iter().any(|offer| supply::rate(*offer, 4.0 * boost) > supply::rate(*offer, boost))
        });
        if is_final || !can_grow {
            break;
        }
    }
    Ok(Err(shortfall.expect("a round has run")))
}

struct Candidate {
    target: Target,
    measured: Measured,
    prices: Vec<Amount>,
}

impl Candidate {
    fn price(&self) -> Amount {
        self.prices.iter().copied().sum()
    }
}

/// The top k that meet all constraints. Of those with the same correlation, the cheaper comes first.
fn qualified(search: &mut Search, request: &Request) -> Result<Vec<Candidate>> {
    let is_tie = |a: f64, b: f64| (a - b).abs() <= 1e-9 * a.max(b);
    let (mut options, mut joins) = (Vec::<Candidate>::new(), Vec::new());
    for (target, correlation) in search.ranked()? {
        let last = options.get(request.top - 1).map(|option| option.measured.correlation);
        if last.is_some_and(|last| !is_tie(last, correlation)) || options.len() == request.top + MOST_TIES {
            break;
        }
        // A foreign key of two columns asks for the same as the two names that they share.
        let tree = search.tree(&target);
        let join = (tree.nodes.clone(), tree.attributes.clone(), tree.conditions.clone());
        if joins.contains(&join) || !search.has_quality(&target)? {
            continue;
        }
        joins.push(join);
        if let Some((measured, prices)) = search.measured(&target)?.zip(search.prices.in_turn(&tree)) {
            options.extend(
                Some(Candidate { target, measured, prices })
                    .filter(|option| option.price() <= request.budget),
            );
        }
    }
    for ties in options.chunk_by_mut(|a, b| is_tie(a.measured.correlation, b.measured.correlation)) {
        ties.sort_by_key(Candidate::price);
    }
    options.truncate(request.top);
    Ok(options)
}
