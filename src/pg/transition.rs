//! The rows of an UPDATE, as a statement trigger with both transition tables gets them.

use pgrx::pg_sys::{self, Datum};

use super::call::{AnyValue, Call};
use super::row::Layout;
use super::version::attributes_of;
use super::{Cell, SqlState, boundary, portable, text, with_fixed_settings};

pub struct Update<'a>(&'a pg_sys::TriggerData);

pub struct UpdatedRow {
    /// The primary key that it had, in the order of the table's columns and as portable text.
    pub key: Vec<Option<String>>,
    /// The positions of the columns that are not stored as they were.
    pub changed: Vec<i32>,
}

/// Runs the body of such a trigger.
pub fn update_trigger(call: Call, body: impl FnOnce(Update)) -> AnyValue {
    boundary(|| {
        // SAFETY: `call` is the running function's, and the tag says what its context is.
        let data = unsafe {
            let context = (*call).context.as_ref();
            let context = context.filter(|node| node.type_ == pg_sys::NodeTag::T_TriggerData);
            context.map(|_| &*(*call).context.cast::<pg_sys::TriggerData>())
        };
        let has_both = |data: &&pg_sys::TriggerData| {
            !data.tg_oldtable.is_null() && !data.tg_newtable.is_null()
        };
        let misuse =
            || SqlState::WrongState.error("this function is only for pg_pricing's trigger");
        body(Update(data.filter(has_both).ok_or_else(misuse)?));
        // A trigger returns a null pointer, and never NULL.
        Ok(Some(Datum::null()).into())
    })
}

impl Update<'_> {
    /// The trigger's first argument.
    pub fn argument(&self) -> Option<String> {
        // SAFETY: a trigger has as many arguments as it says, each a C string.
        unsafe {
            let trigger = &*self.0.tg_trigger;
            (trigger.tgnargs > 0).then(|| text::from_server(*trigger.tgargs))
        }
    }

    pub fn count(&self) -> usize {
        // SAFETY: the store lives as long as the trigger runs.
        unsafe { pg_sys::tuplestore_tuple_count(self.0.tg_oldtable) as usize }
    }

    /// None if the table has no primary key.
    ///
    /// Both stores have the rows in the order of their updates. If they did not, keys would seem to
    /// have changed, which is safe.
    pub fn rows(&self) -> Option<Vec<UpdatedRow>> {
        // SAFETY: the relation is open, and both stores hold rows with its descriptor. Each gets a
        // read pointer of its own, as in any scan. A slot's values last until its next row.
        with_fixed_settings(|| portable(|| unsafe { self.read() }))
    }

    unsafe fn read(&self) -> Option<Vec<UpdatedRow>> {
        // SAFETY: see `rows`.
        unsafe {
            let (relation, mut rows) = (self.0.tg_relation, Vec::new());
            let kind = pg_sys::IndexAttrBitmapKind::INDEX_ATTR_BITMAP_PRIMARY_KEY;
            let key = pg_sys::RelationGetIndexAttrBitmap(relation, kind);
            if key.is_null() {
                return None;
            }
            let stores = [self.0.tg_oldtable, self.0.tg_newtable];
            let slots = stores.map(|store| {
                let flags = pg_sys::EXEC_FLAG_REWIND as i32;
                let pointer = pg_sys::tuplestore_alloc_read_pointer(store, flags);
                pg_sys::tuplestore_select_read_pointer(store, pointer);
                pg_sys::tuplestore_rescan(store);
                let kind = &raw const pg_sys::TTSOpsMinimalTuple;
                pg_sys::MakeSingleTupleTableSlot((*relation).rd_att, kind)
            });
            let attributes = attributes_of((*relation).rd_att);
            while (0..2).all(|i| pg_sys::tuplestore_gettupleslot(stores[i], true, false, slots[i]))
            {
                for slot in slots {
                    pg_sys::slot_getsomeattrs_int(slot, attributes.len() as i32);
                }
                let mut row = UpdatedRow { key: Vec::new(), changed: Vec::new() };
                for (position, a) in (0..).zip(attributes.iter().filter(|a| !a.attisdropped)) {
                    let index = a.attnum as usize - 1;
                    let [old, new] = slots.map(|slot| {
                        (!*(*slot).tts_isnull.add(index)).then(|| *(*slot).tts_values.add(index))
                    });
                    let is_same = match old.zip(new) {
                        Some((old, new)) => is_stored_alike(old, new, a.attbyval, a.attlen),
                        None => old.is_none() && new.is_none(),
                    };
                    row.changed.extend((!is_same).then_some(position));
                    let bit = i32::from(a.attnum) - pg_sys::FirstLowInvalidHeapAttributeNumber;
                    if pg_sys::bms_is_member(bit, key) {
                        row.key.push(Cell::new(Layout::of(a.atttypid), old).text());
                    }
                }
                rows.push(row);
            }
            for slot in slots {
                pg_sys::ExecDropSingleTupleTableSlot(slot);
            }
            Some(rows)
        }
    }
}

/// It fetches no value that is stored out of line.
unsafe fn is_stored_alike(a: Datum, b: Datum, by_value: bool, length: i16) -> bool {
    // pgrx has no bindings for datum.h.
    unsafe extern "C-unwind" {
        fn datumIsEqual(a: Datum, b: Datum, by_value: bool, length: i32) -> bool;
    }
    // SAFETY: the caller passes two values of the type that it describes.
    unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| datumIsEqual(a, b, by_value, length.into())) }
}
