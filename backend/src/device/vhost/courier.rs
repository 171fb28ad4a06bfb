//! The thread that gets a front end's pages into the store, and what it is told meanwhile.
//!
//! While it is *out*, the store is its alone, and rings that start wait for it.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::admission::Errand;
use crate::peer::{Customer, Interrupt, Wish};
use crate::sys::sync::{Condvar, Mutex};

/// How long a new front end is kept waiting for a copy that does not get on.
const PATIENCE: Duration = Duration::from_secs(1);
/// And for one that does.
const LONGEST_HOLD: Duration = Duration::from_secs(600);

#[derive(Default)]
struct State {
    is_out: bool,
    is_recalled: bool,
    /// The latest, once a ring has started.
    errand: Option<Errand>,
    /// A bit for each ring that waits.
    waiting: u64,
    /// When more of a copy last came, while the front end is kept waiting for it.
    held_since: Option<Instant>,
    /// The pages cannot come here.
    is_hopeless: bool,
}

pub struct Courier {
    state: Mutex<State>,
    changed: Condvar,
    interrupt: Arc<Interrupt>,
}

// For the session.
impl Courier {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            state: Mutex::default(),
            changed: Condvar::default(),
            interrupt: Interrupt::new()?,
        })
    }

    pub fn is_out(&self) -> bool {
        self.state.lock().is_out
    }

    /// For a copy that begins before any ring has started.
    pub fn send_ahead(&self) {
        let mut state = self.state.lock();
        (state.is_out, state.held_since) = (true, Some(Instant::now()));
    }

    /// Returns whether it was out already.
    pub fn send(&self, errand: Errand, queue: usize) -> bool {
        let mut state = self.state.lock();
        state.errand = Some(errand);
        state.waiting |= 1 << queue;
        self.interrupt.ring();
        self.changed.notify_all();
        std::mem::replace(&mut state.is_out, true)
    }

    /// Waits for as long as the bulk of a copy is coming in. QEMU does not take a migration
    /// before its devices have answered, so its pause then has only the last changes to wait for.
    /// Returns `false` if the pages cannot come here.
    pub fn hold(&self) -> bool {
        let (mut state, began) = (self.state.lock(), Instant::now());
        while let Some(left) =
            (state.held_since).and_then(|since| PATIENCE.checked_sub(since.elapsed()))
            && began.elapsed() < LONGEST_HOLD
        {
            state = self.changed.wait(state, Some(left));
        }
        state.held_since = None;
        !state.is_hopeless
    }

    pub fn recall(&self) {
        let mut state = self.state.lock();
        (state.is_recalled, state.held_since) = (true, None);
        self.interrupt.cancel();
        self.changed.notify_all();
    }
}

// For the thread.
impl Courier {
    pub fn errand(&self) -> Option<Errand> {
        self.state.lock().errand
    }

    /// Whether the thread has something else to do by now than `errand`.
    pub fn is_past(&self, errand: Option<Errand>) -> bool {
        self.state.lock().is_past(errand)
    }

    /// Waits for `time`, or until that is so.
    pub fn rest(&self, errand: Option<Errand>, time: Duration) {
        drop((self.changed).wait_while(self.state.lock(), time, |state| !state.is_past(errand)));
    }

    /// Returns whether the front end was still being kept waiting.
    pub fn release(&self, is_hopeless: bool) -> bool {
        let mut state = self.state.lock();
        state.is_hopeless = is_hopeless;
        self.changed.notify_all();
        state.held_since.take().is_some()
    }

    /// Comes back, unless there is another errand than the one that is `done`. Returns the rings
    /// that were waiting.
    pub fn come_back(&self, done: Option<Errand>) -> Option<u64> {
        let mut state = self.state.lock();
        (state.errand == done || state.is_recalled).then(|| {
            (state.is_out, state.errand, state.held_since) = (false, None, None);
            self.changed.notify_all();
            std::mem::take(&mut state.waiting)
        })
    }
}

impl State {
    fn is_past(&self, errand: Option<Errand>) -> bool {
        self.is_recalled || self.errand != errand
    }
}

impl Customer for Courier {
    fn wish(&self) -> Wish {
        let state = self.state.lock();
        match state.errand.map(|errand| errand.proof) {
            _ if state.is_recalled => Wish::Stop,
            None => Wish::Follow,
            Some(Some(proof)) => Wish::Fetch(proof),
            Some(None) => Wish::Stop,
        }
    }

    fn interrupt(&self) -> Arc<Interrupt> {
        Arc::clone(&self.interrupt)
    }

    fn note_progress(&self, is_level: bool) {
        let mut state = self.state.lock();
        if state.held_since.is_some() {
            state.held_since = (!is_level).then(Instant::now);
            self.changed.notify_all();
        }
    }
}
