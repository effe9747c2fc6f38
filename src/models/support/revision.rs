//! How a table's neighbors differ from those stored, after writes to the table.

use std::collections::BTreeMap;

use roaring::RoaringBitmap;
use rustc_hash::FxHashMap;

use crate::catalog::Amount;
use crate::models::support::catalog::neighbor::{Entry, NeighborId, Versions};
use crate::models::support::catalog::support_rows::Neighbor;
use crate::pg::check_interrupts;

#[derive(Default)]
pub struct Revision {
    pub revised: BTreeMap<NeighborId, Revised>,
    /// Their rows are gone, or the constraints no longer allow their change.
    pub void: RoaringBitmap,
}

/// A neighbor that makes its change to updated rows.
pub struct Revised {
    pub neighbor: Neighbor,
    pub versions: Versions,
}

impl Revision {
    pub fn is_void(&self, id: NeighborId) -> bool {
        self.void.contains(id.bit())
    }

    pub fn neighbors(&self) -> impl Iterator<Item = (NeighborId, &Neighbor)> {
        self.revised.iter().map(|(id, revised)| (*id, &revised.neighbor))
    }

    /// The neighbors whose stored rows no longer count.
    pub fn replaced(&self) -> impl Iterator<Item = NeighborId> {
        self.revised.keys().copied().chain(self.void.iter().map(NeighborId::from_bit))
    }
}

/// Divides each void neighbor's weight among those that change no other
/// columns than it did, so that no price exceeds its ceiling, or else among all.
pub fn inherited_weights(entries: &[Entry], void: &RoaringBitmap) -> FxHashMap<NeighborId, Amount> {
    // Both by the mask of the columns changed.
    let (mut void_weights, mut live) =
        (BTreeMap::<i64, Amount>::new(), BTreeMap::<i64, Vec<NeighborId>>::new());
    for entry in entries {
        if void.contains(entry.id.bit()) {
            void_weights
                .entry(entry.changed)
                .and_modify(|weight| *weight = *weight + entry.weight)
                .or_insert(entry.weight);
        } else {
            live.entry(entry.changed).or_default().push(entry.id);
        }
    }
    let mut inherited: FxHashMap<NeighborId, Amount> = FxHashMap::default();
    for (changed, weight) in void_weights {
        check_interrupts();
        let within = |mask: i64| -> Vec<NeighborId> {
            live.iter()
                .filter(|(own, _)| *own & !mask == 0)
                .flat_map(|(_, ids)| ids)
                .copied()
                .collect()
        };
        let heirs =
            Some(within(changed)).filter(|heirs| !heirs.is_empty()).unwrap_or_else(|| within(!0));
        for (index, heir) in heirs.iter().enumerate() {
            let total = inherited.entry(*heir).or_default();
            *total = *total + weight.share(index, heirs.len());
        }
    }
    inherited
}
