//! Draws neighbors of one table from a sample of it.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::propose::Proposer;
use super::sample::Sample;
use super::{Progress, domains, invent};
use crate::catalog::keys::primary_key;
use crate::catalog::support_rows::Neighbor;
use crate::catalog::{Member, domain};
use crate::models::support::constraints::Constraints;
use crate::pg::{Hasher, Result, Sql, Table, Value};

pub struct TableDraw<'a> {
    table: &'a Table,
    pub sample: Sample,
    pub constraints: Constraints<'a>,
    pub random: ChaCha8Rng,
    /// The columns with a domain of the seller's.
    declared: Vec<usize>,
}

impl<'a> TableDraw<'a> {
    /// The `seed` decides the sample, and together with `turn` what is drawn from it.
    pub fn new(
        member: &'a Member,
        size: usize,
        wanted: &Sql,
        seed: Hasher,
        turn: u128,
        progress: &mut Progress,
    ) -> Result<Self> {
        let table = &*member.table;
        let mut draw = Self {
            table,
            sample: Sample::take(table, size, wanted, seed, progress)?,
            constraints: Constraints::of(table),
            random: ChaCha8Rng::seed_from_u64(seed.salted(turn).finish() as u64),
            declared: Vec::new(),
        };
        for (position, domain) in domain::load(member) {
            let ty = table.attributes[position].ty;
            let values = crate::pg::attempt(|| {
                domains::values(&domain, ty, &draw.sample.domains[position], &mut draw.random)
            })
            .map_err(|error| {
                crate::pg::SqlState::WrongState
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
        let can_vary =
            |position: &usize| self.sample.domains[*position].len() > 1 || self.declared.contains(position);
        (0..self.table.attributes.len())
            .filter(|position| self.table.attributes[*position].assignable)
            .filter(can_vary)
            .collect()
    }

    /// Either `count` neighbors on the sampled rows with these indexes, or none if those cannot be changed.
    pub fn neighbors(&mut self, rows: &[usize], count: usize, swap_ratio: f64) -> Vec<Neighbor> {
        if count == 0 || rows.is_empty() {
            return Vec::new();
        }
        // Keys change only where nothing else can, and values are invented only
        // where those present allow no change. Otherwise the table would be free.
        let key = primary_key(self.table);
        for is_inventing in [false, true] {
            if is_inventing {
                invent::widen_domains(self.table, &mut self.sample.domains);
            }
            let all = self.variable_columns();
            let others: Vec<usize> = all.iter().copied().filter(|position| !key.contains(position)).collect();
            let rows: Vec<&Vec<Value>> = rows.iter().map(|index| &self.sample.rows[*index]).collect();
            for columns in crate::query::unique([others, all]) {
                let proposer = Proposer::new(&rows, &self.sample.domains, &columns, &mut self.random);
                let neighbors = proposer.fill(count, swap_ratio, &self.constraints);
                if !neighbors.is_empty() {
                    return neighbors;
                }
            }
        }
        Vec::new()
    }

    pub fn all_rows(&self) -> Vec<usize> {
        (0..self.sample.rows.len()).collect()
    }
}
