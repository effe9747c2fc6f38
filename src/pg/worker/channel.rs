//! Two queues between a session and its worker, in one segment of shared memory.

use std::ptr::null_mut;
use std::task::Poll;
use std::time::Duration;

use pgrx::pg_sys::{self, shm_mq_handle, shm_mq_result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::pg::check_interrupts;

/// A longer message passes in pieces.
const QUEUE_BYTES: usize = 16 << 10;

/// One end. No copy may be used after [`Self::close`].
#[derive(Clone, Copy)]
pub(super) struct Channel {
    pub segment: *mut pg_sys::dsm_segment,
    outgoing: *mut shm_mq_handle,
    incoming: *mut shm_mq_handle,
    /// Holds the two handles and their buffers.
    memory: pg_sys::MemoryContext,
}

impl Channel {
    /// The session's end. It goes with the transaction, unless it is [kept](Self::keep_for).
    pub fn create() -> Self {
        // SAFETY: the segment has room for both queues.
        unsafe {
            let segment = pg_sys::dsm_create(2 * QUEUE_BYTES, 0);
            let queues = queues_in(segment).map(|at| pg_sys::shm_mq_create(at.cast(), QUEUE_BYTES));
            Self::open(segment, queues, pg_sys::CurrentMemoryContext)
        }
    }

    /// The worker's end. None if the session has gone.
    pub fn attach(id: pg_sys::dsm_handle) -> Option<Self> {
        // SAFETY: the segment is one that `create` made.
        unsafe {
            let segment = Some(pg_sys::dsm_attach(id)).filter(|segment| !segment.is_null())?;
            let [requests, replies] = queues_in(segment);
            Some(Self::open(segment, [replies, requests], pg_sys::TopMemoryContext))
        }
    }

    /// # Safety
    /// The queues must be in the segment, and this process the first to take these ends of them.
    unsafe fn open(
        segment: *mut pg_sys::dsm_segment,
        queues: [*mut pg_sys::shm_mq; 2],
        parent: pg_sys::MemoryContext,
    ) -> Self {
        // SAFETY: passed on from the caller.
        unsafe {
            let memory = pg_sys::AllocSetContextCreateInternal(
                parent,
                c"pg_pricing channel".as_ptr(),
                pg_sys::ALLOCSET_SMALL_MINSIZE as usize,
                pg_sys::ALLOCSET_SMALL_INITSIZE as usize,
                pg_sys::ALLOCSET_SMALL_MAXSIZE as usize,
            );
            pg_sys::shm_mq_set_sender(queues[0], pg_sys::MyProc);
            pg_sys::shm_mq_set_receiver(queues[1], pg_sys::MyProc);
            let outer = pg_sys::MemoryContextSwitchTo(memory);
            let [outgoing, incoming] =
                queues.map(|q| pg_sys::shm_mq_attach(q, segment, null_mut()));
            pg_sys::MemoryContextSwitchTo(outer);
            Self { segment, outgoing, incoming, memory }
        }
    }

    pub fn id(self) -> pg_sys::dsm_handle {
        // SAFETY: the segment is attached.
        unsafe { pg_sys::dsm_segment_handle(self.segment) }
    }

    /// Keeps it until it is closed, and has it notice a worker that ends before it has attached.
    pub fn keep_for(self, worker: *mut pg_sys::BackgroundWorkerHandle) {
        // SAFETY: the segment is attached, and the queues only store the handle.
        unsafe {
            pg_sys::dsm_pin_mapping(self.segment);
            pg_sys::MemoryContextSetParent(self.memory, pg_sys::TopMemoryContext);
            pg_sys::shm_mq_set_handle(self.outgoing, worker);
            pg_sys::shm_mq_set_handle(self.incoming, worker);
        }
    }

    /// # Safety
    /// See the type.
    pub unsafe fn close(self) {
        // SAFETY: passed on from the caller.
        unsafe {
            pg_sys::dsm_detach(self.segment);
            pg_sys::MemoryContextDelete(self.memory);
        }
    }

    /// None if the other end has gone.
    pub fn send(self, message: &impl Serialize) -> Option<()> {
        let bytes = postcard::to_stdvec(message).expect("a vector takes every write");
        // SAFETY: the bytes have that length, and are copied.
        let result = unsafe {
            pg_sys::shm_mq_send(self.outgoing, bytes.len(), bytes.as_ptr().cast(), false, true)
        };
        (result == shm_mq_result::SHM_MQ_SUCCESS).then_some(())
    }

    /// Waits for a message. None if the other end has gone.
    pub fn receive<T: DeserializeOwned>(self) -> Option<T> {
        loop {
            match self.poll() {
                Poll::Ready(message) => return message,
                Poll::Pending => nap(Duration::from_secs(1)),
            }
        }
    }

    pub fn poll<T: DeserializeOwned>(self) -> Poll<Option<T>> {
        let (mut length, mut start) = (0, null_mut());
        // SAFETY: the message stays where it is until the next call.
        unsafe {
            match pg_sys::shm_mq_receive(self.incoming, &mut length, &mut start, true) {
                shm_mq_result::SHM_MQ_WOULD_BLOCK => Poll::Pending,
                shm_mq_result::SHM_MQ_SUCCESS => Poll::Ready(
                    postcard::from_bytes(std::slice::from_raw_parts(start.cast(), length)).ok(),
                ),
                _ => Poll::Ready(None),
            }
        }
    }
}

/// # Safety
/// The segment must be a channel's.
unsafe fn queues_in(segment: *mut pg_sys::dsm_segment) -> [*mut pg_sys::shm_mq; 2] {
    // SAFETY: passed on from the caller.
    [0, QUEUE_BYTES].map(|at| unsafe { pg_sys::dsm_segment_address(segment).byte_add(at).cast() })
}

/// Sleeps until there is news from a queue or the postmaster, or for this long. It answers a cancel.
pub(super) fn nap(longest: Duration) {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    // SAFETY: the latch is this process's.
    unsafe {
        let milliseconds = longest.as_millis() as std::ffi::c_long;
        pg_sys::WaitLatch(pg_sys::MyLatch, events as i32, milliseconds, pg_sys::PG_WAIT_EXTENSION);
        pg_sys::ResetLatch(pg_sys::MyLatch);
    }
    check_interrupts();
}
