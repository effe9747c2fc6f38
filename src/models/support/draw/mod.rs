//! Draws a support set (section 3.2 of the paper): the same one for the same
//! seed and data, wherever the rows are stored.

mod constraints;
mod invent;
mod propose;
mod sample;

use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use self::constraints::Constraints;
use self::propose::Proposer;
use self::sample::Sample;
use crate::catalog::support::{self, Neighbor, Settings, primary_key};
use crate::catalog::{Dataset, Member, watch};
use crate::pg::{Hasher, Result, SqlState, notice, with_new_snapshot};

/// Replaces the dataset's support set.
pub fn draw(dataset: &Dataset, settings: &Settings) -> Result<()> {
    let seller = dataset.seller()?;
    for member in &dataset.members {
        watch::start(member)?;
    }
    with_new_snapshot(|| {
        let mut progress = Progress::new();
        let mut candidates: Vec<usize> = (0..dataset.members.len()).collect();
        let mut stored_for_all = false;
        // A table that turns out to have no neighbors leaves its share to the others.
        while !stored_for_all {
            settings.save(dataset);
            let mut barren = Vec::new();
            let mut stored = 0;
            for (index, member) in dataset.members.iter().enumerate() {
                support::clear_rows(member, &primary_key(&member.table));
                let Some(rank) = candidates.iter().position(|candidate| *candidate == index) else {
                    continue;
                };
                let quota =
                    settings.size / candidates.len() + usize::from(rank < settings.size % candidates.len());
                let hasher = Hasher::seeded(settings.seed as u64).salted(index as u128);
                let (sample, neighbors) =
                    seller.run(|| draw_table(member, quota, settings.swap_ratio, hasher, &mut progress))?;
                sample.census.save(member);
                if neighbors.len() < quota {
                    warn_of_free_table(member, &sample);
                    barren.push(index);
                }
                let numbered = (stored..)
                    .zip(neighbors)
                    .map(|(i, n)| (i as i32 + 1, settings.price.share(i, settings.size), n));
                let numbered: Vec<_> = numbered.collect();
                support::insert(member, &numbered);
                stored += numbered.len();
                progress.report(|| format!("drew {stored} of {} neighbors", settings.size));
            }
            candidates.retain(|index| !barren.contains(index));
            if candidates.is_empty() {
                return Err(SqlState::InvalidArgument
                    .error(format!(
                        "no table of dataset \"{}\" has a row that could be different",
                        dataset.name
                    ))
                    .hint("Load the data before you set its price."));
            }
            stored_for_all = barren.is_empty();
        }
        Ok(())
    })
}

fn warn_of_free_table(member: &Member, sample: &Sample) {
    if sample.census.rows > 0 {
        notice(format!(
            "table {} has no neighbors: its constraints allow no change that was tried",
            member.table
        ));
    }
}

/// Either `quota` neighbors, or none if the table cannot be changed.
fn draw_table(
    member: &Member,
    quota: usize,
    swap_ratio: f64,
    hasher: Hasher,
    progress: &mut Progress,
) -> Result<(Sample, Vec<Neighbor>)> {
    let table = &*member.table;
    let key = primary_key(table);
    let mut sample = Sample::take(table, &key, quota, hasher, progress)?;
    if quota == 0 || sample.rows.is_empty() {
        return Ok((sample, Vec::new()));
    }
    let constraints = Constraints::of(table);
    let mut random = ChaCha8Rng::seed_from_u64(hasher.finish() as u64);
    let mut draw_from = |sample: &Sample, columns: &[usize]| {
        Proposer::new(sample, columns, hasher, &mut random).fill(quota, swap_ratio, &constraints)
    };
    // Keys change only where nothing else can, and values are invented only
    // where those present allow no change. Otherwise the table would be free.
    let assignable: Vec<usize> =
        (0..table.attributes.len()).filter(|p| table.attributes[*p].assignable).collect();
    let others: Vec<usize> = assignable.iter().copied().filter(|position| !key.contains(position)).collect();
    let mut neighbors = draw_from(&sample, &others);
    if neighbors.is_empty() && others != assignable {
        neighbors = draw_from(&sample, &assignable);
    }
    if neighbors.is_empty() {
        invent::widen_domains(table, &mut sample);
        neighbors = draw_from(&sample, &others);
    }
    if neighbors.is_empty() && others != assignable {
        neighbors = draw_from(&sample, &assignable);
    }
    Ok((sample, neighbors))
}

/// Tells the seller how a long draw is going, about once a second.
struct Progress(Instant);

impl Progress {
    fn new() -> Self {
        Self(Instant::now())
    }

    fn report(&mut self, message: impl FnOnce() -> String) {
        if self.0.elapsed() >= Duration::from_secs(1) {
            notice(message());
            self.0 = Instant::now();
        }
    }
}
