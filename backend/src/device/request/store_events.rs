//! How the store's threads tell a queue thread that a wait is over. They never touch
//! guest memory themselves, so nothing more happens for a request that has been dropped.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Instant;

use crate::store::{Error, Fetched};
use crate::sys::sync::Mutex;
use crate::sys::wakeup::Wakeup;

/// Counts a queue's requests, across resets.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub struct RequestId(pub u64);

pub enum StoreEvent {
    /// The page at device offset `position` has come from the spill.
    Fetched {
        request: RequestId,
        position: std::ops::Range<u64>,
        asked: Instant,
        page: Result<Box<Fetched>, Error>,
    },
    /// The wait for room that began when `newest` was the newest request is over.
    Room {
        newest: RequestId,
        outcome: Result<(), Error>,
    },
}

pub struct StoreEvents {
    /// Each with its queue.
    pending: Mutex<Vec<(usize, StoreEvent)>>,
    has_pending: AtomicBool,
    wakeup: Wakeup,
}

impl StoreEvents {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            pending: Mutex::default(),
            has_pending: AtomicBool::new(false),
            wakeup: Wakeup::new()?,
        })
    }

    pub fn post(&self, queue: usize, event: StoreEvent) {
        let mut pending = self.pending.lock();
        pending.push((queue, event));
        self.has_pending.store(true, Release);
        drop(pending);
        self.wake();
    }

    pub fn wake(&self) {
        self.wakeup.ring();
    }

    pub fn clear_wake(&self) {
        self.wakeup.clear();
    }

    pub fn take(&self) -> Vec<(usize, StoreEvent)> {
        if !self.has_pending.load(Acquire) {
            return Vec::new();
        }
        let mut pending = self.pending.lock();
        self.has_pending.store(false, Release);
        std::mem::take(&mut pending)
    }
}

impl AsFd for StoreEvents {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wakeup.as_fd()
    }
}
