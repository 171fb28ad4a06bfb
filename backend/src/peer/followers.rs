//! The peers that are copying one VM's pages.

use std::sync::Arc;
use std::time::Duration;

use super::link::Interrupt;
use crate::sys::sync::{Condvar, Mutex};

/// One more ends the oldest, which may be left from a link that was cut.
const MAX_FOLLOWERS: usize = 4;
/// How long a pause waits for them. QEMU is frozen meanwhile.
const HAND_OVER_TIME: Duration = Duration::from_secs(1);

struct Entry {
    address: String,
    interrupt: Arc<Interrupt>,
    /// The last pause whose pages it has. `None` until it has caught up.
    has: Option<u64>,
}

#[derive(Default)]
struct State {
    entries: Vec<Entry>,
    pauses: u64,
    is_closed: bool,
}

#[derive(Default)]
pub struct Followers {
    state: Mutex<State>,
    changed: Condvar,
}

/// A follower's place among them.
pub struct Follower<'a> {
    followers: &'a Followers,
    interrupt: &'a Arc<Interrupt>,
}

impl Followers {
    pub fn join<'a>(&'a self, address: &str, interrupt: &'a Arc<Interrupt>) -> Follower<'a> {
        let mut state = self.state.lock();
        state.entries.push(Entry {
            address: address.to_owned(),
            interrupt: Arc::clone(interrupt),
            has: None,
        });
        let room = if state.is_closed { 0 } else { MAX_FOLLOWERS };
        let surplus = state.entries.len().saturating_sub(room);
        (state.entries.drain(..surplus)).for_each(|oldest| oldest.interrupt.cancel());
        Follower {
            followers: self,
            interrupt,
        }
    }

    pub fn addresses(&self) -> Vec<String> {
        let state = self.state.lock();
        state
            .entries
            .iter()
            .map(|entry| entry.address.clone())
            .collect()
    }

    /// Gives those that have caught up time to get the last changes. A guest that then resumes
    /// on one of them no longer needs this daemon.
    pub fn hand_over(&self) {
        let mut state = self.state.lock();
        state.pauses += 1;
        state
            .entries
            .iter()
            .for_each(|entry| entry.interrupt.ring());
        drop(self.changed.wait_while(state, HAND_OVER_TIME, |state| {
            (state.entries.iter()).any(|entry| entry.has.is_some_and(|has| has < state.pauses))
        }));
    }

    /// Ends every copy, and each later one at once.
    pub fn close(&self) {
        let mut state = self.state.lock();
        state.is_closed = true;
        state
            .entries
            .drain(..)
            .for_each(|entry| entry.interrupt.cancel());
        self.changed.notify_all();
    }
}

impl Follower<'_> {
    /// How often the guest has paused.
    pub fn pauses(&self) -> u64 {
        self.followers.state.lock().pauses
    }

    pub fn note_has(&self, pause: u64) {
        let mut state = self.followers.state.lock();
        for entry in
            (state.entries.iter_mut()).filter(|entry| Arc::ptr_eq(&entry.interrupt, self.interrupt))
        {
            entry.has = entry.has.max(Some(pause));
        }
        self.followers.changed.notify_all();
    }
}

impl Drop for Follower<'_> {
    fn drop(&mut self) {
        let mut state = self.followers.state.lock();
        (state.entries).retain(|entry| !Arc::ptr_eq(&entry.interrupt, self.interrupt));
        self.followers.changed.notify_all();
    }
}
