//! How long a guest's writes may wait for RAM, so that they need not go to disk.

use crate::sizing::observation::StoreSample;
use crate::sizing::units::Seconds;
use crate::units::ByteCount;

/// Linux's balloon rests for a fifth of a second whenever it finds no free page.
const PATIENCE: Seconds = Seconds(0.5);
/// A pool with no more zones left under its limit takes no writes, or soon will not.
const LAST_ZONES: usize = 2;

#[derive(Default)]
pub struct Pacing {
    /// The limit at which the pool filled up, and when that was.
    stuck: Option<(ByteCount, Seconds)>,
    has_given_up: bool,
}

impl Pacing {
    pub fn observe(&mut self, now: Seconds, store: &StoreSample) {
        let has_risen = |limit: ByteCount| store.limit.zones() > limit.zones() + LAST_ZONES;
        let is_full = store.zones.zones() + LAST_ZONES >= store.limit.zones();
        // The room that spilling makes is no sign that RAM is on its way.
        self.stuck = match self.stuck {
            Some((limit, _)) if has_risen(limit) => None,
            Some(_) if !is_full && !self.has_given_up => None,
            None if is_full => Some((store.limit, now)),
            stuck => stuck,
        };
        self.has_given_up = self.stuck.is_some_and(|(_, since)| now - since > PATIENCE);
        if self.has_given_up && store.zones.0 < store.limit.0 / 2 {
            *self = Self::default();
        }
    }

    pub fn may_wait(&self) -> bool {
        !self.has_given_up
    }
}
