//! What a buyer has paid for: a bitmap of neighbors (Algorithm 3 of the paper),
//! and the versions of their rows that were sold.

use std::collections::BTreeMap;

use roaring::RoaringBitmap;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::fingerprint::Conflicts;
use super::floor::Tally;
use super::source::Source;
use crate::catalog::{Amount, Member};
use crate::models::support::catalog::absent;
use crate::models::support::catalog::neighbor::{self, Age, NeighborId, OldRow, Versions};
use crate::models::{decode_history, encode_history};
use crate::pg::Result;

/// A version that no row has, since digests are odd.
const SUPERSEDED: i32 = 2;

#[derive(Default, Serialize, Deserialize)]
pub struct SupportHistory {
    /// By member.
    tables: BTreeMap<i32, TableHistory>,
    /// The sets of several neighbors that no purchase has told apart.
    blocks: Vec<Vec<NeighborId>>,
    /// What rounding up has added to the purchases so far.
    credit: Amount,
    /// None if the last purchase was made without a floor.
    pub floor: Option<Tally>,
    /// By member, the neighbors that were absent in the epoch of its entry in `tables`.
    absent: BTreeMap<i32, TableHistory>,
}

/// The neighbors of one member, as it was stored in `epoch`.
#[derive(Default, Serialize, Deserialize)]
struct TableHistory {
    epoch: i32,
    owned: RoaringBitmap,
    /// For those whose rows were not as stored when they were sold.
    sold: BTreeMap<NeighborId, Versions>,
}

/// What a buyer still owns of a table, on the data as it is.
pub struct StillOwned {
    pub neighbors: RoaringBitmap,
    /// For each swap among those with one row updated since, that row.
    pub halves: Vec<OldRow>,
}

impl SupportHistory {
    pub fn decode(stored: Option<&[u8]>) -> Result<Self> {
        // A history of release 0.1.0 ends before `floor`, and these bytes read as nothing.
        let padded =
            stored.filter(|bytes| !bytes.is_empty()).map(|bytes| [bytes, &[0, 0]].concat());
        decode_history(padded.as_deref())
    }

    pub fn encode(mut self) -> Vec<u8> {
        for table in self.tables.values_mut().chain(self.absent.values_mut()) {
            table.owned.optimize();
        }
        encode_history(&self)
    }

    pub fn has_neighbors(&self) -> bool {
        self.tables.values().any(|table| !table.owned.is_empty())
    }

    pub fn forget(&mut self, member: &Member) {
        self.tables.remove(&member.id);
        self.absent.remove(&member.id);
    }

    pub fn still_owned(&mut self, source: &Source, epoch: i32) -> StillOwned {
        let table = self.tables.entry(source.member.id).or_default();
        if table.epoch < epoch {
            let mut absent = self.absent.remove(&source.member.id).unwrap_or_default();
            table.owned |= &absent.owned;
            table.sold.append(&mut absent.sold);
            if !table.owned.is_empty() {
                (*table, absent) = table.caught_up(source);
            }
            self.absent.extend((!absent.owned.is_empty()).then_some((source.member.id, absent)));
        }
        table.epoch = epoch;
        let mut still =
            StillOwned { neighbors: &table.owned - &source.revision.void, halves: Vec::new() };
        let revised = source.revision.revised.keys().filter(|id| !table.sold.contains_key(id));
        for &id in table.sold.keys().chain(revised).filter(|id| table.owned.contains(id.bit())) {
            let (sold, present) = (table.sold(id), source.versions(id));
            match [0, 1].map(|place| sold[place] == present[place]) {
                [true, true] => {}
                [false, false] => drop(still.neighbors.remove(id.bit())),
                [is_first_current, _] => {
                    still.halves.push(OldRow { neighbor: id, place: is_first_current.into() })
                }
            }
        }
        still
    }

    /// Adds neighbors, with their rows as they are now. It follows [`Self::still_owned`].
    pub fn record(&mut self, source: &Source, ids: &[NeighborId]) {
        let table = self.tables.entry(source.member.id).or_default();
        for &id in ids {
            table.own(id, source.versions(id));
        }
    }

    /// The blocks that earlier purchases have put the `held` neighbors in.
    pub fn blocks(&self, held: &[NeighborId]) -> Conflicts {
        let shared: FxHashMap<NeighborId, i32> =
            self.blocks.iter().flat_map(|ids| ids.iter().map(|id| (*id, -ids[0].get()))).collect();
        held.iter().map(|id| (*id, shared.get(id).copied().unwrap_or(id.get()) as u128)).collect()
    }

    pub fn set_blocks(&mut self, blocks: &Conflicts) {
        let mut members: FxHashMap<u128, Vec<NeighborId>> = FxHashMap::default();
        blocks.iter().for_each(|(id, block)| members.entry(*block).or_default().push(*id));
        self.blocks = members.into_values().filter(|ids| ids.len() > 1).collect();
    }

    /// The amount to charge. All the charges add up to all that was `due`, rounded up once.
    pub fn pay(&mut self, due: Amount) -> Amount {
        let due = due.max(Amount::ZERO);
        let amount = (due - self.credit).round_up();
        self.credit = self.credit + amount - due;
        amount
    }
}

impl TableHistory {
    fn sold(&self, id: NeighborId) -> Versions {
        self.sold.get(&id).copied().unwrap_or_default()
    }

    fn own(&mut self, id: NeighborId, versions: Versions) {
        self.owned.insert(id.bit());
        match versions {
            [0, 0] => self.sold.remove(&id),
            _ => self.sold.insert(id, versions),
        };
    }

    /// The same history in terms of the rows that later refreshes have stored, in two parts: for the
    /// neighbors that are there, and for those that are absent.
    fn caught_up(&self, source: &Source) -> (Self, Self) {
        let (mut later, mut absent) = (Self::default(), Self::default());
        for age in absent::ages(source.member) {
            if age.drawn_in <= self.epoch && self.owned.contains(age.id.bit()) {
                absent.own(age.id, self.since(&age, self.sold(age.id)));
            }
        }
        // The columns that some neighbor changes which is held, and some which is not.
        let (mut with_held, mut with_others) = (0, 0);
        let ages = neighbor::ages(source.member);
        let on_sale = &ages[..ages.partition_point(|age| age.drawn_in <= self.epoch)];
        // A few survivors may all be owned by chance.
        let had_all = on_sale.len() > source.member.table.attributes.len()
            && on_sale.iter().all(|age| self.owned.contains(age.id.bit()));
        for drawn_together in ages.chunk_by(|a, b| a.drawn_in == b.drawn_in) {
            // Whoever holds all of a column has seen the rows that a refill stands on. One
            // without neighbors came with the whole table.
            let whole_columns = if had_all { !with_others } else { with_held & !with_others };
            for age in drawn_together {
                let since = |sold: Versions| self.since(age, sold);
                let (is_owned, versions) = match age.copy_of {
                    _ if age.drawn_in <= self.epoch => {
                        (self.owned.contains(age.id.bit()), since(self.sold(age.id)))
                    }
                    Some(original) => (later.owned.contains(original.bit()), later.sold(original)),
                    None => (age.is_refill && age.changed & whole_columns != 0, since([0, 0])),
                };
                if is_owned {
                    later.own(age.id, versions);
                }
                *(if is_owned && versions == [0, 0] {
                    &mut with_held
                } else {
                    &mut with_others
                }) |= age.changed;
            }
        }
        (later, absent)
    }

    /// What was `sold` of a neighbor, in terms of its rows as they are stored now.
    fn since(&self, age: &Age, sold: Versions) -> Versions {
        [0, 1].map(|place| match sold[place] {
            0 if age.revised_in[place] > self.epoch => SUPERSEDED,
            version if version == age.versions[place] => 0,
            version => version,
        })
    }
}
