//! Algorithm 2: the union of each answer row's cheapest witness.
//!
//!     the rows a, b and c cost 2, 2 and 3
//!     one row of the answer rests on a + c    its cheapest witness is a
//!     another rests on b + c                  its cheapest witness is b
//!     so the price is 4, under the norm 1     though c alone would do, for 3
//!
//! One pass up the circuit finds each gate's cheapest witness from its children's. That fails where
//! two factors can share a row, as in (a + c) * (b + c): such an answer row goes to the solver.

use super::search::ProvenanceSearch;
use crate::models::rows::lineage::Formulas;
use crate::models::solving;
use crate::pg::{Result, check_interrupts};
use crate::solver::{Circuit, Gate, Kind, Solver};

/// A gate's cheapest witness.
#[derive(Clone, Copy, Default)]
struct Witness {
    norm: f64,
    /// Of its rows. It decides between equal norms.
    digest: u64,
    /// A bit for each table that any witness of the gate could have a row of.
    tables: u64,
    /// The gate is a leaf, or a choice among leaves.
    is_flat: bool,
    /// Two factors beneath it may share a row, so their cheapest witnesses need not make its own.
    is_tangled: bool,
}

impl ProvenanceSearch<'_> {
    pub(super) fn union_of_cheapest(
        &self,
        formulas: &Formulas,
        solver: &mut Solver,
    ) -> Result<Vec<u32>> {
        let circuit = &formulas.circuit;
        let mut witnesses = vec![Witness::default(); circuit.len()];
        for gate in circuit.gates() {
            check_interrupts();
            witnesses[gate.index()] = self.witness(formulas, gate, &witnesses);
        }
        let (mut is_needed, mut is_bought) =
            (vec![false; circuit.len()], vec![false; self.prices.len()]);
        for root in &formulas.roots {
            if witnesses[root.index()].is_tangled {
                solving::check_time(solver)?;
                self.cheapest(formulas, &[*root], solver)?
                    .into_iter()
                    .for_each(|row| is_bought[row as usize] = true);
            } else {
                is_needed[root.index()] = true;
            }
        }
        for gate in circuit.gates().rev() {
            match circuit.kind(gate) {
                _ if !is_needed[gate.index()] => {}
                Kind::Leaf => is_bought[formulas.row(gate) as usize] = true,
                Kind::All => {
                    factors(circuit, gate).for_each(|factor| is_needed[factor.index()] = true)
                }
                Kind::Any => is_needed[best(circuit, gate, &witnesses).index()] = true,
            }
        }
        Ok((0..).zip(is_bought).filter(|(_, is_bought)| *is_bought).map(|(row, _)| row).collect())
    }

    fn witness(&self, formulas: &Formulas, gate: Gate, witnesses: &[Witness]) -> Witness {
        let circuit = &formulas.circuit;
        let mut own = Witness::default();
        match circuit.kind(gate) {
            Kind::Leaf => {
                let row = formulas.row(gate);
                let (norm, tables) = (
                    self.prices[row as usize].units(),
                    1 << (self.lineage.rows[row as usize].source % 64),
                );
                own = Witness {
                    norm,
                    digest: self.lineage.digest(row),
                    tables,
                    is_flat: true,
                    is_tangled: false,
                };
            }
            Kind::Any => {
                own = witnesses[best(circuit, gate, witnesses).index()];
                for &child in circuit.children(gate) {
                    own.tables |= witnesses[child.index()].tables;
                    own.is_tangled |= witnesses[child.index()].is_tangled;
                    own.is_flat &= circuit.kind(child) == Kind::Leaf;
                }
            }
            Kind::All => {
                // The tables of its leaves, of its other factors, and of those that are not flat.
                let (mut of_leaves, mut of_others, mut of_deep) = (0, 0, 0);
                for factor in factors(circuit, gate) {
                    let Witness { norm, digest, tables, is_flat, is_tangled } =
                        witnesses[factor.index()];
                    (own.norm, own.digest) =
                        (self.norm.join(own.norm, norm), own.digest.wrapping_add(digest));
                    if circuit.kind(factor) == Kind::Leaf {
                        of_leaves |= tables;
                    } else {
                        own.is_tangled |= is_tangled || of_others & tables != 0;
                        of_others |= tables;
                        of_deep |= if is_flat { 0 } else { tables };
                    }
                }
                own.is_tangled |= of_leaves & of_deep != 0;
                own.tables = of_leaves | of_others;
            }
        }
        own
    }
}

/// The factors of a product, each once, less the choices that another factor is among.
fn factors(circuit: &Circuit, product: Gate) -> impl Iterator<Item = Gate> {
    let all = circuit.children(product);
    let is_absorbed = move |factor: Gate| {
        let choices =
            if circuit.kind(factor) == Kind::Any { circuit.children(factor) } else { &[] };
        let (few, many) = if choices.len() < all.len() { (choices, all) } else { (all, choices) };
        few.iter().any(|gate| many.binary_search(gate).is_ok())
    };
    all.chunk_by(Gate::eq).map(|equal| equal[0]).filter(move |factor| !is_absorbed(*factor))
}

fn best(circuit: &Circuit, sum: Gate, witnesses: &[Witness]) -> Gate {
    // The bits of a double that is not negative are in its order.
    let rank =
        |gate: &Gate| (witnesses[gate.index()].norm.to_bits(), witnesses[gate.index()].digest);
    circuit.children(sum).iter().copied().min_by_key(rank).expect("a sum has parts")
}
