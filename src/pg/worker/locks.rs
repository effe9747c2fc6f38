//! The locks by which sessions and workers coordinate. A library that one session has loaded has no
//! shared memory of its own, and the lock manager brings queues, timeouts and deadlock detection.

use pgrx::pg_sys::{self, LOCKMODE};

use crate::pg::Role;

const EXCLUSIVE: LOCKMODE = pg_sys::ExclusiveLock as LOCKMODE;
const SHARED: LOCKMODE = pg_sys::ShareLock as LOCKMODE;

/// An advisory lock that no SQL function can take: `objsubid` is 1 or 2 for theirs.
#[derive(Clone, Copy)]
pub(super) struct Lock {
    database: u32,
    object: u32,
    objsubid: u16,
}

impl Lock {
    /// Held by the one session of the server that is starting a worker.
    pub const QUEUE: Self = Self { database: 0, object: 0, objsubid: 7001 };
    /// Held by that session while it finds no free slot.
    pub const SHORTAGE: Self = Self { database: 0, object: 0, objsubid: 7002 };

    /// Held by a worker until its transaction ends.
    pub fn of_worker(process: i32) -> Self {
        Self { database: 0, object: process as u32, objsubid: 7003 }
    }

    /// Held by the one session of a buyer that has a worker at work.
    pub fn turn_of(buyer: Role) -> Self {
        // SAFETY: it is set once, when the session starts.
        Self { database: unsafe { pg_sys::MyDatabaseId }.to_u32(), object: buyer.0, objsubid: 7004 }
    }

    fn tag(self) -> pg_sys::LOCKTAG {
        pg_sys::LOCKTAG {
            locktag_field1: self.database,
            locktag_field2: 0,
            locktag_field3: self.object,
            locktag_field4: self.objsubid,
            locktag_type: pg_sys::LockTagType::LOCKTAG_ADVISORY as u8,
            locktag_lockmethodid: pg_sys::USER_LOCKMETHOD as u8,
        }
    }

    /// Holds it until it is released, or the transaction or subtransaction ends.
    pub fn take(self) {
        // SAFETY: the tag is copied.
        unsafe { pg_sys::LockAcquire(&self.tag(), EXCLUSIVE, false, false) };
    }

    pub fn release(self) {
        // SAFETY: it warns of a lock that is not held.
        unsafe { pg_sys::LockRelease(&self.tag(), EXCLUSIVE, false) };
    }

    /// Waits until nobody holds it.
    pub fn wait(self) {
        // SAFETY: as above.
        unsafe {
            pg_sys::LockAcquire(&self.tag(), SHARED, false, false);
            pg_sys::LockRelease(&self.tag(), SHARED, false);
        }
    }

    /// This needs no transaction.
    pub fn is_held(self) -> bool {
        // SAFETY: the lock is released only if it was taken.
        unsafe {
            pg_sys::LockAcquire(&self.tag(), SHARED, true, true)
                == pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
                || !pg_sys::LockRelease(&self.tag(), SHARED, true)
        }
    }
}
