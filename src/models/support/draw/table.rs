//! Draws neighbors of one table from a sample of it.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use rustc_hash::FxHashSet;

use super::propose::Proposer;
use super::sample::Sample;
use super::{domains, invent};
use crate::catalog::keys::primary_key;
use crate::catalog::{Member, domain, place};
use crate::models::support::catalog::support_rows::Neighbor;
use crate::models::support::constraints::Constraints;
use crate::pg::{Hasher, Likeness, Result, SqlState, Table, Value, attempt};
use crate::query::unique;

pub struct TableDraw<'a> {
    table: &'a Table,
    pub sample: Sample,
    pub constraints: Constraints<'a>,
    pub random: ChaCha8Rng,
    /// The primary key, or what stands for it. Neighbors leave it alone if they can.
    pub key: Vec<usize>,
    /// The columns with a domain of the seller's.
    declared: Vec<usize>,
}

/// A few stray rows do not make a key a column like any other, whose new neighbors would have
/// buyers pay again for all the rows.
fn is_nearly_unique(key: &[usize], rows: &[Vec<Value>]) -> bool {
    let hash = |row: &Vec<Value>| {
        let cells: Vec<_> = key.iter().map(|position| row[*position].cell()).collect();
        Hasher::seeded(0).hash(&cells, Likeness::Identical)
    };
    !key.is_empty() && 10 * rows.iter().map(hash).collect::<FxHashSet<_>>().len() >= 9 * rows.len()
}

impl<'a> TableDraw<'a> {
    pub fn new(member: &'a Member, sample: Sample, seed: Hasher) -> Result<Self> {
        let table = &*member.table;
        let key = place::key(member);
        let is_unique =
            key.iter().map(|position| *position as i32).eq(sample.census.key.iter().copied())
                || is_nearly_unique(&key, &sample.rows);
        let mut draw = Self {
            table,
            key: if is_unique { key } else { primary_key(table) },
            sample,
            constraints: Constraints::of(table),
            random: ChaCha8Rng::seed_from_u64(seed.finish() as u64),
            declared: Vec::new(),
        };
        for (position, domain) in domain::load(member) {
            let ty = table.attributes[position].ty;
            let values = attempt(|| {
                domains::values(&domain, ty, &draw.sample.domains[position], &mut draw.random)
            })
            .map_err(|error| {
                SqlState::WrongState
                    .error(format!(
                        "the domain of column {} of {table} no longer suits its type",
                        table.attributes[position].sql()
                    ))
                    .detail(error.message)
                    .hint("Set it again, or call pricing.drop_domain.")
            })?;
            if values.iter().any(|value| value.cell().is_special_numeric()) {
                draw.sample.census.special_columns.push(position as i32);
            }
            draw.sample.domains[position] = values;
            draw.constraints.restrict(position, |value| domains::contains(&domain, ty, value));
            draw.declared.push(position);
        }
        Ok(draw)
    }

    /// The columns that a statement can assign, and that have another value to take.
    pub fn variable_columns(&self) -> Vec<usize> {
        let can_vary = |position: &usize| {
            self.sample.domains[*position].len() > 1 || self.declared.contains(position)
        };
        (0..self.table.attributes.len())
            .filter(|position| self.table.attributes[*position].assignable)
            .filter(can_vary)
            .collect()
    }

    /// Either `count` neighbors on the sampled rows with these indexes, or none if those cannot be
    /// changed.
    pub fn neighbors(&mut self, rows: &[usize], count: usize, swap_ratio: f64) -> Vec<Neighbor> {
        if count == 0 || rows.is_empty() {
            return Vec::new();
        }
        // Keys change only where nothing else can, and values are invented only
        // where those present allow no change. Otherwise the table would be free.
        let key = self.key.clone();
        for is_inventing in [false, true] {
            if is_inventing {
                invent::widen_domains(self.table, &mut self.sample.domains);
            }
            let all = self.variable_columns();
            let others: Vec<usize> =
                all.iter().copied().filter(|position| !key.contains(position)).collect();

            for columns in unique([others, all]) {
                let neighbors = self.changing(&columns, rows, count, swap_ratio);
                if !neighbors.is_empty() {
                    return neighbors;
                }
            }
        }
        Vec::new()
    }

    /// Either `count` neighbors that change only these columns of these rows, or none.
    pub fn changing(
        &mut self,
        columns: &[usize],
        rows: &[usize],
        count: usize,
        swap_ratio: f64,
    ) -> Vec<Neighbor> {
        let rows: Vec<&Vec<Value>> = rows.iter().map(|index| &self.sample.rows[*index]).collect();
        Proposer::new(&rows, &self.sample.domains, columns, &mut self.random).fill(
            count,
            swap_ratio,
            &self.constraints,
        )
    }

    pub fn all_rows(&self) -> Vec<usize> {
        (0..self.sample.rows.len()).collect()
    }
}
