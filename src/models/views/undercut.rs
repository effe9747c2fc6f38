//! Finds the views that cost more than some others which determine them.
//!
//!     a table has the rows (rock, music) and (sum, math). Each word costs 1, and each genre 5
//!     the views of both words show the whole table, so genre = 'music' can be had for 2

use super::determinacy::{Determinacy, for_each_combination};
use super::program::Program;
use super::relation::{Groups, Semiring};
use super::rules::{Atom, AtomSource, Rule};
use super::table::{self, Reading, TableTerms};
use crate::catalog::{Amount, Dataset, Member};
use crate::pg::Result;
use crate::query::unique;
use crate::solver::{Gate, Kind};

/// An "all of" this many is solved once, as a bound for every view that it could stand in for.
const LARGE_GATE: usize = 32;

/// Of the cheaper views, so many are named, which still fit a line.
const MOST_VIEWS_NAMED: usize = 5;

pub struct Undercut {
    pub selection: String,
    pub price: Amount,
    pub cheaper_price: Amount,
    pub cheaper_views: String,
}

pub fn undercuts(dataset: &Dataset, member: &Member) -> Result<Vec<Undercut>> {
    let terms = TableTerms::load(std::slice::from_ref(dataset), member.table.oid)?;
    let tables = table::open(&[terms], &[], Reading::Whole, false)?;
    let mut determinacy = Determinacy::new(tables);
    let goals = determining_gates(&mut determinacy, member)?;
    let mut program = Program::new(determinacy, Gate::TRUE);
    let prices = program.list_prices();

    let bounds = lower_bounds(&mut program, &prices)?;
    let mut undercuts = Vec::new();
    for (view, goal) in
        goals.into_iter().enumerate().filter(|(view, goal)| bounds[goal.index()] < prices[*view])
    {
        let cheaper = program.cheapest(goal, &prices)?;
        if cheaper.price < prices[view] {
            let mut named: Vec<String> = cheaper
                .views
                .iter()
                .take(MOST_VIEWS_NAMED)
                .map(|view| program.describe(*view))
                .collect();
            named.sort();
            named.extend(
                (cheaper.views.len() > named.len())
                    .then(|| format!("and {} more", cheaper.views.len() - MOST_VIEWS_NAMED)),
            );
            let cheaper_views =
                if named.is_empty() { "views that cost nothing".into() } else { named.join("; ") };
            undercuts.push(Undercut {
                selection: program.describe(view),
                price: prices[view],
                cheaper_price: cheaper.price,
                cheaper_views,
            });
        }
    }
    undercuts.sort_by(|a, b| a.selection.cmp(&b.selection));
    Ok(undercuts)
}

/// For each gate, what it costs at the least. Most views then need no search.
fn lower_bounds(program: &mut Program, prices: &[Amount]) -> Result<Vec<Amount>> {
    let mut bounds = vec![Amount::MAX, Amount::ZERO];
    for gate in program.circuit.gates() {
        let children = program.circuit.children(gate).iter().map(|child| bounds[child.index()]);
        bounds.push(match (program.circuit.kind(gate), children.len()) {
            (Kind::Leaf, _) => program.view_of(gate).map_or(Amount::MAX, |view| prices[view]),
            (Kind::All, LARGE_GATE..) => program.cheapest(gate, prices)?.price,
            (Kind::All, _) => children.max().unwrap_or_default(),
            (Kind::Any, _) => children.min().unwrap_or_default(),
        });
    }
    Ok(bounds)
}

/// For each view, the gate that rules out every uncovered tuple in it.
fn determining_gates(determinacy: &mut Determinacy, member: &Member) -> Result<Vec<Gate>> {
    let atom = Atom {
        source: AtomSource::Table(member.table.clone()),
        columns: Vec::new(),
        is_counted: true,
    };
    let rule =
        determinacy.bind(&Rule::of(atom), &mut [])?.expect("a rule without a head cannot fail");
    let (atom, binding) = (&rule.atoms[0], &rule.binding);
    let uncovered = determinacy.uncovered(atom, binding)?.expect("the atom is a table's");
    let mut goals = Vec::new();
    for offer in &determinacy.tables[0].offers {
        let columns = atom.at(&offer.list.positions);
        let variables = unique(columns.iter().map(|column| binding.variable(*column)));
        let tuples = uncovered.clone().solve(
            &variables,
            &mut Semiring { circuit: &mut determinacy.circuit, join: Kind::Any },
        )?;
        let (places, mut parts) = (Groups::of(&tuples), vec![Vec::new(); offer.views.len()]);
        // Without conditions a variable is its column's value number.
        for_each_combination(binding, &columns, |numbers| {
            let gates = places.find(numbers).iter().map(|row| tuples.gates[*row as usize]);
            offer.made(numbers).for_each(|view| parts[view].extend(gates.clone()));
        })?;
        goals.extend(parts.into_iter().map(|gates| determinacy.circuit.all(gates)));
    }
    Ok(goals)
}
