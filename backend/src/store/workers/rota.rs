//! Whose step is next, among the workers of one kind. It has no threads and reads no clock.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use super::worker::Next;

pub type Id = u64;

#[derive(Clone, Copy, PartialEq)]
enum Place {
    /// These two are in line, each with its ticket.
    Rung(u64),
    Due(u64),
    Until(Instant),
    Asleep,
    Stepping {
        was_due: bool,
        is_rung: bool,
    },
}

/// A worker whose bell has rung is next at once, as a guest may be waiting for it. The
/// others take turns, a step each, and no more than `width` at a time.
pub struct Rota {
    width: usize,
    places: BTreeMap<Id, Place>,
    rung: BTreeMap<u64, Id>,
    due: BTreeMap<u64, Id>,
    timers: BTreeSet<(Instant, Id)>,
    tickets: u64,
    /// Steps under way that count against the width.
    turns: usize,
}

impl Rota {
    pub fn new(width: usize) -> Self {
        Self {
            width,
            places: BTreeMap::new(),
            rung: BTreeMap::new(),
            due: BTreeMap::new(),
            timers: BTreeSet::new(),
            tickets: 0,
            turns: 0,
        }
    }

    pub fn add(&mut self) -> Id {
        let id = self.ticket();
        self.put(id, Place::Due(id));
        id
    }

    pub fn remove(&mut self, id: Id) {
        match self.places.remove(&id) {
            Some(Place::Rung(ticket)) => drop(self.rung.remove(&ticket)),
            Some(Place::Due(ticket)) => drop(self.due.remove(&ticket)),
            Some(Place::Until(time)) => drop(self.timers.remove(&(time, id))),
            Some(Place::Stepping { was_due, .. }) => self.turns -= usize::from(was_due),
            Some(Place::Asleep) | None => {}
        }
    }

    /// Returns whether that gives a thread something to do.
    pub fn ring(&mut self, id: Id) -> bool {
        match self.places.get_mut(&id) {
            None | Some(Place::Rung(_)) => return false,
            Some(Place::Stepping { is_rung, .. }) => {
                *is_rung = true;
                return false;
            }
            Some(_) => {}
        }
        let ticket = self.ticket();
        self.put(id, Place::Rung(ticket));
        true
    }

    pub fn begin_step(&mut self, now: Instant) -> Option<Id> {
        while let Some(&(_, id)) = self.timers.first().filter(|(time, _)| *time <= now) {
            let ticket = self.ticket();
            self.put(id, Place::Due(ticket));
        }
        let due = self
            .due
            .first_key_value()
            .filter(|_| self.turns < self.width);
        let (&ticket, &id) = due.into_iter().chain(self.rung.first_key_value()).min()?;
        let (was_due, is_rung) = (self.due.contains_key(&ticket), false);
        self.put(id, Place::Stepping { was_due, is_rung });
        Some(id)
    }

    pub fn end_step(&mut self, id: Id, next: Next, now: Instant) {
        let place = match (self.places.get(&id), next) {
            (None, _) => return,
            (Some(Place::Stepping { is_rung: true, .. }), _) => Place::Rung(self.ticket()),
            (_, Next::Continue) => Place::Due(self.ticket()),
            (_, Next::Wait(time)) => now.checked_add(time).map_or(Place::Asleep, Place::Until),
            (_, Next::Sleep) => Place::Asleep,
        };
        self.put(id, place);
    }

    /// When a step can begin, unless a bell rings or another step ends before that.
    pub fn next_step(&self, now: Instant) -> Option<Instant> {
        match () {
            () if !self.rung.is_empty() => Some(now),
            () if self.turns == self.width => None,
            () if !self.due.is_empty() => Some(now),
            () => self.timers.first().map(|timer| timer.0),
        }
    }

    fn ticket(&mut self) -> u64 {
        self.tickets += 1;
        self.tickets
    }

    fn put(&mut self, id: Id, place: Place) {
        self.remove(id);
        self.places.insert(id, place);
        match place {
            Place::Rung(ticket) => drop(self.rung.insert(ticket, id)),
            Place::Due(ticket) => drop(self.due.insert(ticket, id)),
            Place::Until(time) => drop(self.timers.insert((time, id))),
            Place::Stepping { was_due, .. } => self.turns += usize::from(was_due),
            Place::Asleep => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn busy_workers_take_turns_within_the_width() {
        let (mut rota, now) = (Rota::new(1), Instant::now());
        let ids = [(); 3].map(|()| rota.add());
        for expected in ids.into_iter().cycle().take(9) {
            assert_eq!(rota.begin_step(now), Some(expected));
            assert_eq!((rota.begin_step(now), rota.next_step(now)), (None, None));
            rota.end_step(expected, Next::Continue, now);
        }
    }

    #[test]
    fn a_rung_worker_does_not_wait_for_a_turn_and_takes_none_away() {
        let (mut rota, now) = (Rota::new(1), Instant::now());
        let [slow, patient, rung] = [(); 3].map(|()| rota.add());
        assert_eq!(rota.begin_step(now), Some(slow));
        assert!(rota.ring(rung));
        assert_eq!(rota.begin_step(now), Some(rung));
        rota.end_step(slow, Next::Sleep, now);
        assert_eq!(rota.begin_step(now), Some(patient));
    }

    #[test]
    fn a_ring_during_a_step_brings_another() {
        let (mut rota, now) = (Rota::new(1), Instant::now());
        let id = rota.add();
        rota.begin_step(now);
        assert!(!rota.ring(id));
        assert_eq!(rota.begin_step(now), None);
        rota.end_step(id, Next::Sleep, now);
        assert_eq!(rota.begin_step(now), Some(id));
        rota.end_step(id, Next::Sleep, now);
        assert_eq!(rota.next_step(now), None);
    }

    #[test]
    fn a_wait_ends_on_time_or_with_a_ring_but_not_twice() {
        let (mut rota, now, wait) = (Rota::new(1), Instant::now(), Duration::from_secs(1));
        let id = rota.add();
        rota.begin_step(now);
        rota.end_step(id, Next::Wait(wait), now);
        assert_eq!(
            (rota.begin_step(now), rota.next_step(now)),
            (None, Some(now + wait))
        );
        assert_eq!(rota.begin_step(now + wait), Some(id));
        rota.end_step(id, Next::Wait(wait), now);
        rota.ring(id);
        assert_eq!(rota.begin_step(now), Some(id));
        rota.end_step(id, Next::Sleep, now);
        assert_eq!(rota.begin_step(now + wait), None);
    }
}
