//! How often a guest would fault at each size.
//!
//! The miss-rate curve has the shape of recent faults, but not their pace, and a guest that
//! has been given enough stops faulting. This keeps the pace, so that it is not taken for idle.

use super::budget::Situation;
use crate::sizing::mean::{self, Rate};
use crate::sizing::units::{Frames, Seconds};

/// The guest's RAM is divided into this many equal parts.
const PARTS: usize = 32;
/// What can be seen is a mean over about this long, and the share of time stalled over this.
const RECENT: Seconds = Seconds(5.0);
const LATEST: Seconds = Seconds(0.5);
/// The parts that the guest has cannot be seen. What they saved fades in about this long,
/// until it is worth trying the guest without one.
const REMEMBERED: Seconds = Seconds(300.0);
/// A guest that uses no CPU needs none of them.
const IDLE_FADES: Seconds = Seconds(0.25);
/// A guest that stalls for more of its time says too little about its pace.
const MOST_STALLED: f64 = 0.99;

/// In faults for each second in which the guest is not stalled.
#[derive(Default)]
pub struct Demand {
    /// What each part saves.
    saved: [f64; PARTS],
    /// What the curve says would be left with them all, and what was when the guest last had them.
    foreseen_rest: f64,
    rest: f64,
    /// The share of its time that faults take.
    stalled: Rate,
    part: Frames,
    guest: Frames,
    /// What a part just beyond the guest's size would save.
    edge: f64,
}

impl Demand {
    pub fn observe(&mut self, vm: &Situation<'_>, guest: Frames, ram: Frames) {
        (self.guest, self.part) = (guest, ram / PARTS as f64);
        let (seen, hidden) = match vm.stalls.is_idle() {
            true => (IDLE_FADES, IDLE_FADES),
            false => (RECENT, REMEMBERED),
        };
        let follow = |mean: &mut f64, now: f64| mean::follow(mean, now, vm.since_last, seen);
        let fade = |mean: &mut f64| mean::follow(mean, 0.0, vm.since_last, hidden);
        let loss = vm.stalls.last;
        (self.stalled).follow(loss.faulting.0, vm.since_last, LATEST);
        let running = vm.since_last.0 * (1.0 - self.stalled.0.min(MOST_STALLED));
        let beyond = |size: Frames| vm.model.forecast(size.0, 0.0).faults;
        let pace = loss.faults / running / beyond(guest).max(1e-9);
        let saved_from = |size: Frames| pace * (beyond(size) - beyond(size + self.part));
        follow(&mut self.edge, saved_from(guest));
        follow(&mut self.foreseen_rest, pace * beyond(ram.max(guest)));
        match guest + self.part / 2.0 > ram {
            true => self.rest = self.foreseen_rest,
            false => fade(&mut self.rest),
        }
        for (index, saved) in self.saved.iter_mut().enumerate() {
            let start = self.part * index as f64;
            match start + self.part / 2.0 < guest {
                true => fade(saved),
                false => follow(saved, saved_from(start.max(guest))),
            }
        }
    }

    /// Of the parts that the guest has, each is taken to save at least as much as the next.
    pub fn faults(&self, size: Frames) -> f64 {
        let mut least = self.edge;
        let parts = self.saved.iter().enumerate().rev().map(|(index, &saved)| {
            let end = self.part * (index + 1) as f64;
            let missing = ((end - size).0 / self.part.0.max(1.0)).clamp(0.0, 1.0);
            if end > self.guest {
                return saved * missing;
            }
            least = least.max(saved);
            least * missing
        });
        // The curve is vague about far places, so a guest is worth trying with all its RAM.
        let rest = match size.0 < self.part.0 * (PARTS as f64 - 0.5) {
            true => self.foreseen_rest,
            false => self.foreseen_rest.min(self.rest),
        };
        rest + parts.sum::<f64>()
    }
}
