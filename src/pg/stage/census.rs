//! Counts the values in a stage's column, when the planner asks for them.

use std::cell::RefCell;
use std::hash::BuildHasher;

use pgrx::pg_sys::{self, EphemeralNamedRelation};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::for_each_tuple;
use crate::pg::Cell;
use crate::pg::memory::Arena;
use crate::pg::row::Layout;
use crate::pg::version::attributes_of;

thread_local! {
    /// By stage and column.
    static TAKEN: RefCell<FxHashMap<(EphemeralNamedRelation, usize), Census>> = RefCell::default();
}

#[derive(Clone, Copy)]
pub struct Census {
    pub rows: f64,
    pub nulls: f64,
    /// The different ones, other than NULL.
    pub values: usize,
}

/// # Safety
/// `stage` must be live, and have the column.
pub unsafe fn of(stage: EphemeralNamedRelation, column: usize) -> Census {
    let known = TAKEN.with_borrow(|all| all.get(&(stage, column)).copied());
    // SAFETY: passed on from the caller.
    let census = unsafe {
        let is_current = |census: &Census| census.rows == (*stage).md.enrtuples;
        known.filter(is_current).unwrap_or_else(|| take(stage, column))
    };
    TAKEN.with_borrow_mut(|all| all.insert((stage, column), census));
    census
}

/// # Safety
/// As above.
unsafe fn take(stage: EphemeralNamedRelation, column: usize) -> Census {
    let (mut nulls, mut values) = (0.0, FxHashSet::default());
    let mut for_detoasting = Arena::new();
    // SAFETY: passed on from the caller. A value has its column's type.
    unsafe {
        let layout = Layout::of(attributes_of((*stage).md.tupdesc)[column].atttypid);
        for_each_tuple(stage, |slot| {
            pg_sys::slot_getsomeattrs_int(slot, column as i32 + 1);
            let datum = *(*slot).tts_values.add(column);
            if *(*slot).tts_isnull.add(column) {
                nulls += 1.0;
            } else if layout.by_value {
                values.insert(datum.value() as u64);
            } else {
                let hash = || FxBuildHasher.hash_one(Cell::new(layout, Some(datum)).bytes());
                values.insert(for_detoasting.run(hash));
                for_detoasting.reset();
            }
        });
        Census { rows: (*stage).md.enrtuples, nulls, values: values.len() }
    }
}

pub fn forget(stage: EphemeralNamedRelation) {
    TAKEN.with_borrow_mut(|all| all.retain(|(own, _), _| *own != stage));
}
