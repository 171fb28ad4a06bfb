//! Writes that wait for room in the pool.
//!
//! A write is refused only after the cleaner, the packer and the spiller have all
//! tried, since it began to wait, and failed; or when the disk has stopped answering.

use std::time::{Duration, Instant};

use crate::store::error::Error;
use crate::sys::sync::Mutex;

/// A spill write or read that takes this long counts as a dead disk. The guest
/// keeps a refused page, so refusing is better than stalling it further.
const STALL: Duration = Duration::from_secs(5);

pub type Callback = Box<dyn FnOnce(Result<(), Error>) + Send>;

/// Counts the writes that have ever waited.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub struct Ticket(u64);

#[derive(Default)]
struct State {
    waiters: Vec<(Ticket, Callback)>,
    latest: Ticket,
    /// The spiller could not help the waiters up to this one.
    spill_trouble: Option<(Ticket, Error)>,
    spill_busy_since: Option<Instant>,
    /// The packer could not help the waiters up to this one.
    packer_gave_up: Ticket,
    /// When a write last began to wait while none did.
    waiting_since: Option<Instant>,
}

pub struct Waiters {
    has_spill: bool,
    state: Mutex<State>,
}

impl Waiters {
    pub fn new(has_spill: bool) -> Self {
        Self {
            has_spill,
            state: Mutex::default(),
        }
    }

    /// `callback` runs when the cleaner answers.
    pub fn wait(&self, callback: Callback) {
        let mut state = self.state.lock();
        if state.waiters.is_empty() {
            state.waiting_since = Some(Instant::now());
        }
        state.latest.0 += 1;
        let ticket = state.latest;
        state.waiters.push((ticket, callback));
    }

    /// The newest write that waits.
    pub fn waiting(&self) -> Option<Ticket> {
        self.state.lock().waiters.last().map(|waiter| waiter.0)
    }

    /// Answers the waiters up to and including `last`.
    pub fn answer(&self, last: Ticket, outcome: Result<(), Error>) {
        let answered: Vec<_> = self
            .state
            .lock()
            .waiters
            .extract_if(.., |waiter| waiter.0 <= last)
            .collect();
        for (_, callback) in answered {
            callback(outcome);
        }
    }

    /// Runs one step of the spiller, and notes how long it takes and how it ends.
    pub fn track_spilling<T>(&self, step: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
        let ticket = {
            let mut state = self.state.lock();
            state.spill_busy_since = Some(Instant::now());
            state.latest
        };
        let outcome = step();
        let mut state = self.state.lock();
        state.spill_busy_since = None;
        state.spill_trouble = outcome.as_ref().err().map(|&error| (ticket, error));
        outcome
    }

    /// Runs one step of the packer, which returns whether there may be more to do.
    pub fn track_packing(&self, step: impl FnOnce() -> bool) -> bool {
        let ticket = self.state.lock().latest;
        let worked = step();
        if !worked {
            self.state.lock().packer_gave_up = ticket;
        }
        worked
    }

    /// The last waiter that need not wait for the packer any longer.
    pub fn packer_gave_up(&self) -> Ticket {
        let state = self.state.lock();
        if state
            .waiting_since
            .is_some_and(|since| since.elapsed() > STALL)
        {
            state.latest
        } else {
            state.packer_gave_up
        }
    }

    /// Of the waiters up to `waiting`, the last that spilling will not help, and why.
    pub fn beyond_spilling(&self, waiting: Ticket) -> Option<(Ticket, Error)> {
        if !self.has_spill {
            return Some((waiting, Error::PoolFull));
        }
        self.spill_trouble()
            .map(|(last, error)| (last.min(waiting), error))
    }

    /// Whether a write waits for room that spilling cannot make.
    pub fn is_up_to_packing(&self) -> bool {
        self.waiting()
            .is_some_and(|last| self.beyond_spilling(last).is_some())
    }

    /// Whether the spiller's last step ended in an error.
    pub fn spill_has_failed(&self) -> bool {
        self.state.lock().spill_trouble.is_some()
    }

    /// The same, or its present step has stalled.
    pub fn spill_is_failing(&self) -> bool {
        self.spill_has_failed() || self.spill_trouble().is_some()
    }

    /// The last waiter that the spiller cannot help, and why.
    fn spill_trouble(&self) -> Option<(Ticket, Error)> {
        let state = self.state.lock();
        match state.spill_busy_since {
            Some(since) if since.elapsed() > STALL => Some((state.latest, Error::SpillStalled)),
            // It may hold the very zones that the cleaner could use.
            Some(_) => None,
            None => state.spill_trouble,
        }
    }
}
