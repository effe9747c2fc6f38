//! The neighbors that are decided together, and the reasons for giving up on them.

use rustc_hash::FxHashMap;

use crate::models::support::catalog::neighbor::NeighborId;
use crate::pg::{Error, Oid, settings};
use crate::query::Plan;

/// The neighbors to decide on. They are narrowed as more is learned, so that after a failure
/// only those that matter are tried again.
#[derive(Default)]
pub struct Batch {
    /// None stands for all.
    pub neighbors: Option<Vec<NeighborId>>,
    pub followers: Vec<Follower>,
    /// The table of each neighbor that has an effect.
    pub tables: FxHashMap<NeighborId, Oid>,
    /// No neighbor outside the batch can disagree, so its blocks may have any numbers.
    pub is_alone: bool,
    /// Those that it has left to the general path.
    pub deferred: Vec<NeighborId>,
}

/// A neighbor that was dropped from the batch for having the same effect as its leader.
pub struct Follower {
    pub id: NeighborId,
    pub leader: NeighborId,
}

impl Batch {
    /// Each split costs a new run of all the statements, so a batch is never only halved.
    pub const FEWEST_PARTS: usize = 4;

    pub fn of(neighbors: &[NeighborId]) -> Self {
        Self { neighbors: Some(neighbors.to_vec()), ..Self::default() }
    }
}

/// Why a batch was given up.
pub enum Stop {
    /// It needs too much memory, and should be split.
    TooLarge {
        parts: usize,
    },
    Refused(Error),
    /// A recursion has too many levels on the base, so all go to the general path.
    TooDeep,
    /// Only [slices](super::slices) ask for this one, and none gets past them.
    TooWide(Wide),
}

/// An operator whose delta would have many rows for each neighbor.
pub struct Wide {
    pub plan: Plan,
    /// The input that has those rows.
    pub input: Plan,
    /// About how many, in all.
    pub rows: f64,
}

pub type Outcome<T> = Result<T, Stop>;

/// Gives up a batch that is about to hold `rows` rows, if they are too many.
pub fn check_size(rows: f64) -> Outcome<()> {
    let limit = settings::DELTA_ROWS.get() as f64;
    if rows <= limit {
        return Ok(());
    }
    // Parts aim at half the limit, since some neighbors have more rows than others.
    Err(Stop::TooLarge { parts: ((2.0 * rows / limit).ceil() as usize).max(Batch::FEWEST_PARTS) })
}
