//! What a buyer has paid for: a bitmap of neighbors (Algorithm 3 of the paper),
//! and the versions of their rows that were sold.

use std::collections::BTreeMap;

use roaring::RoaringBitmap;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::fingerprint::Conflicts;
use super::source::Source;
use crate::catalog::neighbor::{self, Versions};
use crate::catalog::{Amount, Member};
use crate::models::encode_history;

/// A version that no row has, since digests are odd.
const SUPERSEDED: i32 = 2;

#[derive(Default, Serialize, Deserialize)]
pub struct History {
    tables: BTreeMap<i32, Holdings>,
    /// The sets of several neighbors that no purchase has told apart.
    blocks: Vec<Vec<i32>>,
    /// What rounding up has added to the purchases so far.
    credit: Amount,
}

/// The neighbors of one member, as it was stored in `epoch`.
#[derive(Default, Serialize, Deserialize)]
struct Holdings {
    epoch: i32,
    owned: RoaringBitmap,
    /// For those whose rows were not as stored when they were sold.
    sold: BTreeMap<i32, Versions>,
}

/// What a history is worth on the data as it is.
pub struct Claims {
    pub held: RoaringBitmap,
    /// The swaps among those with one row updated since, and that row's place.
    pub halves: Vec<(i32, i32)>,
}

impl History {
    pub fn encode(mut self) -> Vec<u8> {
        for holdings in self.tables.values_mut() {
            holdings.owned.optimize();
        }
        encode_history(&self)
    }

    pub fn forget(&mut self, member: &Member) {
        self.tables.remove(&member.id);
    }

    pub fn claims(&mut self, source: &Source, epoch: i32) -> Claims {
        let holdings = self.tables.entry(source.member.id).or_default();
        if holdings.epoch < epoch && !holdings.owned.is_empty() {
            *holdings = holdings.caught_up(source);
        }
        holdings.epoch = epoch;
        let mut claims = Claims { held: &holdings.owned - &source.revision.void, halves: Vec::new() };
        let revised = source.revision.revised.keys().filter(|id| !holdings.sold.contains_key(id));
        for &id in holdings.sold.keys().chain(revised).filter(|id| holdings.owned.contains(**id as u32)) {
            let (sold, present) = (holdings.sold(id), source.versions(id));
            match [0, 1].map(|place| sold[place] == present[place]) {
                [true, true] => {}
                [false, false] => drop(claims.held.remove(id as u32)),
                [is_first_current, _] => claims.halves.push((id, is_first_current.into())),
            }
        }
        claims
    }

    /// Adds neighbors, with their rows as they are now. It follows [`Self::claims`].
    pub fn record(&mut self, source: &Source, ids: &[i32]) {
        let holdings = self.tables.entry(source.member.id).or_default();
        for &id in ids {
            holdings.own(id, source.versions(id));
        }
    }

    /// The blocks that earlier purchases have put the `held` neighbors in.
    pub fn blocks(&self, held: &[i32]) -> Conflicts {
        let shared: FxHashMap<i32, i32> =
            self.blocks.iter().flat_map(|ids| ids.iter().map(|id| (*id, -ids[0]))).collect();
        held.iter().map(|id| (*id, *shared.get(id).unwrap_or(id) as u128)).collect()
    }

    pub fn set_blocks(&mut self, blocks: &Conflicts) {
        let mut members: FxHashMap<u128, Vec<i32>> = FxHashMap::default();
        blocks.iter().for_each(|(id, block)| members.entry(*block).or_default().push(*id));
        self.blocks = members.into_values().filter(|ids| ids.len() > 1).collect();
    }

    /// The amount to charge, such that all the charges add up to all that was `due`, rounded up once.
    pub fn pay(&mut self, due: Amount) -> Amount {
        let due = due.max(Amount::ZERO);
        let amount = (due - self.credit).round_up();
        self.credit = self.credit + amount - due;
        amount
    }
}

impl Holdings {
    fn sold(&self, id: i32) -> Versions {
        self.sold.get(&id).copied().unwrap_or_default()
    }
    fn own(&mut self, id: i32, versions: Versions) {
        self.owned.insert(id as u32);
        match versions {
            [0, 0] => self.sold.remove(&id),
            _ => self.sold.insert(id, versions),
        };
    }

    /// The same holdings in terms of the rows that later refreshes have stored.
    fn caught_up(&self, source: &Source) -> Self {
        let mut later = Self::default();
        // The columns that some neighbor changes which is held, and some which is not.
        let (mut with_held, mut with_others) = (0, 0);
        for drawn_together in neighbor::ages(source.member).chunk_by(|a, b| a.drawn_in == b.drawn_in) {
            // Whoever holds all of a column has seen the rows that a refill stands on.
            let whole_columns = with_held & !with_others;
            for age in drawn_together {
                let since = |sold: Versions| {
                    [0, 1].map(|place| match sold[place] {
                        0 if age.revised_in[place] > self.epoch => SUPERSEDED,
                        version if version == age.versions[place] => 0,
                        version => version,
                    })
                };
                let (is_owned, versions) = match age.copy_of {
                    _ if age.drawn_in <= self.epoch => {
                        (self.owned.contains(age.id as u32), since(self.sold(age.id)))
                    }
                    Some(original) => (later.owned.contains(original as u32), later.sold(original)),
                    None => (age.is_refill && age.changed & whole_columns != 0, since([0, 0])),
                };
                if is_owned {
                    later.own(age.id, versions);
                }
                *(if is_owned && versions == [0, 0] { &mut with_held } else { &mut with_others }) |=
                    age.changed;
            }
        }
        later
    }
}
