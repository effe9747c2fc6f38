//! Finds the views that cost more than some others which determine them.

use super::determinacy::{Builder, for_each_combination};
use super::program::Program;
use super::relation::{Algebra, Groups};
use super::rules::{Atom, Rule, Source};
use super::stall::{self, Terms};
use crate::catalog::{Amount, Dataset, Member};
use crate::models::solving;
use crate::pg::Result;
use crate::query::unique;
use crate::solver::{Gate, Kind};

/// An "all of" this many is solved once, as a bound for every view that it could stand in for.
const LARGE_GATE: usize = 32;

const MOST_VIEWS_NAMED: usize = 5;

pub struct Undercut {
    pub selection: String,
    pub price: Amount,
    pub cheaper_price: Amount,
    pub cheaper_views: String,
}

pub fn undercuts(dataset: &Dataset, member: &Member) -> Result<Vec<Undercut>> {
    let terms = Terms::load(std::slice::from_ref(dataset), member.table.oid)?;
    let stalls = stall::open(vec![terms], &[], false)?;
    let mut builder = Builder { stalls, circuit: solving::circuit(), has_lookalikes: false };
    let goals = determining_gates(&mut builder, member)?;
    let mut program = Program::new(builder, Gate::TRUE);
    let prices = program.list_prices();

    let mut bounds = vec![Amount::MAX, Amount::ZERO];
    for gate in program.circuit.gates() {
        let children = program.circuit.children(gate).iter().map(|child| bounds[child.index()]);
        bounds.push(match (program.circuit.kind(gate), children.len()) {
            (Kind::Leaf, _) => program.view_of(gate).map_or(Amount::MAX, |view| prices[view]),
            (Kind::All, LARGE_GATE..) => program.cheapest(gate, &prices)?.price,
            (Kind::All, _) => children.max().unwrap_or_default(),
            (Kind::Any, _) => children.min().unwrap_or_default(),
        });
    }
    let mut undercuts = Vec::new();
    for (view, goal) in
        goals.into_iter().enumerate().filter(|(view, goal)| bounds[goal.index()] < prices[*view])
    {
        let cheaper = program.cheapest(goal, &prices)?;
        if cheaper.price < prices[view] {
            let mut named: Vec<String> =
                cheaper.views.iter().take(MOST_VIEWS_NAMED).map(|view| program.describe(*view)).collect();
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

/// For each view, the gate that rules out every uncovered tuple in it.
fn determining_gates(builder: &mut Builder, member: &Member) -> Result<Vec<Gate>> {
    let atom = Atom { source: Source::Table(member.table.clone()), columns: Vec::new(), is_counted: true };
    let rule = builder.bind(&Rule::of(atom), &mut [])?.expect("a rule without a head cannot fail");
    let (atom, binding) = (&rule.atoms[0], &rule.binding);
    let uncovered = builder.uncovered(atom, binding)?.expect("the atom is a table's");
    let mut goals = Vec::new();
    for offer in &builder.stalls[0].offers {
        let columns = atom.at(&offer.list.positions);
        let variables = unique(columns.iter().map(|column| binding.variable(*column)));
        let tuples = uncovered
            .clone()
            .solve(&variables, &mut Algebra { circuit: &mut builder.circuit, join: Kind::Any })?;
        let (places, mut parts) = (Groups::of(&tuples), vec![Vec::new(); offer.views.len()]);
        // Without conditions a variable is its column's value number.
        for_each_combination(binding, &columns, |numbers| {
            let gates = places.find(numbers).iter().map(|row| tuples.gates[*row as usize]);
            offer.made(numbers).for_each(|view| parts[view].extend(gates.clone()));
        })?;
        goals.extend(parts.into_iter().map(|gates| builder.circuit.all(gates)));
    }
    Ok(goals)
}
