//! How the store's threads reach a worker. They never touch guest memory
//! themselves, so a request that is dropped is over.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Instant;

use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use crate::store::{Error, Fetched};
use crate::sys::sync::Mutex;

/// Counts a queue's requests, across resets.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub struct TaskId(pub u64);

pub enum Mail {
    /// The page at device offset `position` has come from the spill.
    Fetched {
        task: TaskId,
        position: std::ops::Range<u64>,
        asked: Instant,
        page: Result<Box<Fetched>, Error>,
    },
    /// The wait for room that began when `newest` was the newest request is over.
    Room {
        newest: TaskId,
        outcome: Result<(), Error>,
    },
}

pub struct Mailbox {
    /// Each with its queue.
    letters: Mutex<Vec<(usize, Mail)>>,
    has_mail: AtomicBool,
    event: EventFd,
}

impl Mailbox {
    pub fn new() -> io::Result<Self> {
        let event = EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?;
        Ok(Self {
            letters: Mutex::default(),
            has_mail: AtomicBool::new(false),
            event,
        })
    }

    pub fn post(&self, queue: usize, mail: Mail) {
        let mut letters = self.letters.lock();
        letters.push((queue, mail));
        self.has_mail.store(true, Release);
        drop(letters);
        self.wake();
    }

    pub fn wake(&self) {
        // This fails only if the count is full, which wakes the worker just as well.
        let _ = self.event.write(1);
    }

    pub fn clear_wake(&self) {
        // This fails only if the count is clear.
        let _ = self.event.read();
    }

    pub fn take(&self) -> Vec<(usize, Mail)> {
        if !self.has_mail.load(Acquire) {
            return Vec::new();
        }
        let mut letters = self.letters.lock();
        self.has_mail.store(false, Release);
        std::mem::take(&mut letters)
    }
}

impl AsRawFd for Mailbox {
    fn as_raw_fd(&self) -> RawFd {
        self.event.as_raw_fd()
    }
}
