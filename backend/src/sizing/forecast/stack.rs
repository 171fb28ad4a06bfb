//! Refault distances: how many other stored pages were written or read since a page
//! last was. Spilled pages count like any other.
//!
//! Tuduce and Gross found that searching a list for this made programs 20 to 30 times
//! slower. Here it is a prefix sum over a sample of the slots, chosen by hash, which
//! thins as the store grows. So a touch takes logarithmic time and never allocates.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, DefaultHasher};

use serde::{Deserialize, Serialize};

use super::histogram::Histogram;

/// The most slots in the sample. Distances are then right to about 2%.
const SAMPLE: usize = 3500;
/// Places in the order of touches. When they run out, the live ones are closed up.
const PLACES: usize = 8192;
/// Fewer sampled slots than this, as after a restart, cannot speak for all.
const FEW: usize = 64;
const VACANT: u32 = u32::MAX;

/// Picks one slot in `2^level`.
#[derive(Clone, Copy, Debug)]
pub struct Sampler {
    /// Keeps a guest from choosing slots that all pass, or none.
    pub seed: u64,
    pub level: u32,
}

impl Sampler {
    pub fn picks(self, slot: u32) -> bool {
        let mix = |x: u64| (x ^ x >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        mix(mix(self.seed ^ u64::from(slot))).leading_zeros() >= self.level
    }
}

/// Reads by distance, scaled up from the sample.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Refaults {
    /// Of pages that were last written. The distance is then from their eviction.
    pub(super) written: Histogram,
    /// Of pages that were last read. The guest has dropped those again without a word.
    pub(super) reread: Histogram,
    pub(super) count: f64,
}

impl Refaults {
    /// Notes `count` first reads of written pages.
    pub fn add(&mut self, distance: f64, count: f64) {
        self.written.add(distance, count);
        self.count += count;
    }

    /// As if each page stood for `factor` pages.
    pub fn scaled(&self, factor: f64) -> Self {
        let scale = |histogram: &Histogram| {
            let mut scaled = Histogram::default();
            for (distance, count) in histogram.counts() {
                scaled.add(distance * factor, count * factor);
            }
            scaled
        };
        Self {
            written: scale(&self.written),
            reread: scale(&self.reread),
            count: self.count * factor,
        }
    }

    pub fn clear(&mut self) {
        if self.count > 0.0 {
            self.written.clear();
            self.reread.clear();
            self.count = 0.0;
        }
    }
}

#[derive(Clone, Copy)]
struct Touch {
    place: u16,
    read: bool,
}

pub struct Stack {
    sampler: Sampler,
    touches: HashMap<u32, Touch, BuildHasherDefault<DefaultHasher>>,
    /// How many of those were reads.
    reads: usize,
    /// Slots in the order of their last touch.
    order: Vec<u32>,
    /// A Fenwick tree that counts the places that are not vacant.
    tree: Box<[u16]>,
    pub refaults: Refaults,
}

impl Stack {
    pub fn new(seed: u64) -> Self {
        Self {
            sampler: Sampler { seed, level: 0 },
            // With half to spare, the map tidies itself in place and never grows.
            touches: HashMap::with_capacity_and_hasher(2 * SAMPLE + 2, Default::default()),
            reads: 0,
            order: Vec::with_capacity(PLACES),
            tree: vec![0; PLACES + 1].into(),
            refaults: Refaults::default(),
        }
    }

    /// Touches of the slots that this does not pick are ignored.
    pub fn sampler(&self) -> Sampler {
        self.sampler
    }

    pub fn write(&mut self, slot: u32) {
        if self.sampler.picks(slot) {
            self.remove(slot);
            self.push(slot, false);
        }
    }

    /// The slot must hold a page.
    pub fn read(&mut self, slot: u32) {
        if !self.sampler.picks(slot) {
            return;
        }
        let weight = (1u64 << self.sampler.level) as f64;
        // One that was stored before the sample began has no distance yet.
        if let Some(touch) = self.remove(slot) {
            let later = self.touches.len() - self.live_before(touch.place.into());
            let Refaults {
                written,
                reread,
                count,
            } = &mut self.refaults;
            if touch.read { reread } else { written }.add(later as f64 * weight, weight);
            *count += weight;
        }
        self.push(slot, true);
    }

    pub fn free(&mut self, slot: u32) {
        if self.sampler.picks(slot) {
            self.remove(slot);
        }
    }

    /// Fits the sample to a store that now holds `pages`. After it has shrunk or been
    /// reopened, distances read short until the sampled pages have all been touched.
    pub fn fit(&mut self, pages: u64) {
        let level = (pages / SAMPLE as u64)
            .checked_ilog2()
            .map_or(0, |log| log + 1);
        if level + 2 < self.sampler.level && self.touches.len() < SAMPLE / 8 {
            self.sampler.level = level;
        }
    }

    /// The share of the stored pages that have been read since they were written.
    pub(crate) fn read_share(&self) -> f64 {
        self.reads as f64 / self.touches.len().max(FEW) as f64
    }

    fn remove(&mut self, slot: u32) -> Option<Touch> {
        let touch = self.touches.remove(&slot)?;
        self.reads -= usize::from(touch.read);
        self.order[usize::from(touch.place)] = VACANT;
        self.count(touch.place.into(), -1);
        Some(touch)
    }

    fn push(&mut self, slot: u32, read: bool) {
        let place = self.order.len();
        self.order.push(slot);
        self.count(place, 1);
        let place = place as u16;
        self.touches.insert(slot, Touch { place, read });
        self.reads += usize::from(read);
        while self.touches.len() > SAMPLE {
            self.sampler.level += 1;
            self.close_up();
        }
        if self.order.len() == PLACES {
            self.close_up();
        }
    }

    /// Drops vacant places, and slots that are no longer picked.
    fn close_up(&mut self) {
        let Self {
            sampler,
            touches,
            reads,
            order,
            tree,
            ..
        } = self;
        let mut live = 0;
        for place in 0..order.len() {
            let slot = order[place];
            if slot == VACANT {
                continue;
            } else if !sampler.picks(slot) {
                *reads -= usize::from(touches.remove(&slot).is_some_and(|touch| touch.read));
            } else if let Some(touch) = touches.get_mut(&slot) {
                (touch.place, order[live]) = (live as u16, slot);
                live += 1;
            }
        }
        order.truncate(live);
        for (node, sum) in tree.iter_mut().enumerate().skip(1) {
            *sum = node.min(live).saturating_sub(node & (node - 1)) as u16;
        }
    }

    fn count(&mut self, place: usize, change: i16) {
        let mut node = place + 1;
        while let Some(sum) = self.tree.get_mut(node) {
            *sum = sum.wrapping_add_signed(change);
            node += node & node.wrapping_neg();
        }
    }

    fn live_before(&self, place: usize) -> usize {
        let nodes = std::iter::successors(Some(place), |&node| {
            node.checked_sub(1).map(|less| node & less)
        });
        nodes.map(|node| usize::from(self.tree[node])).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn distances_are_those_of_a_plain_list() {
        let (mut stack, mut list) = (Stack::new(1), Vec::new());
        let mut expected = Histogram::default();
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..40_000 {
            let slot = rng.u32(..60);
            let found = list.iter().rev().position(|&other| other == slot);
            list.retain(|&other| other != slot);
            match (rng.u8(..3), found) {
                (0, _) => {
                    stack.free(slot);
                    continue;
                }
                (1, Some(distance)) => {
                    expected.add(distance as f64, 1.0);
                    stack.read(slot);
                }
                _ => stack.write(slot),
            }
            list.push(slot);
        }
        let mut found = stack.refaults.written.clone();
        for (distance, count) in stack.refaults.reread.counts() {
            found.add(distance, count);
        }
        assert!(stack.refaults.count > 5000.0 && found.counts().eq(expected.counts()));
    }

    #[test]
    fn the_share_of_read_pages_survives_thinning_and_falls_with_writes() {
        let mut stack = Stack::new(4);
        for slot in 0..100_000 {
            stack.write(slot);
            if slot % 4 == 0 {
                stack.read(slot);
            }
        }
        assert!((0.22..0.28).contains(&stack.read_share()));
        (0..100_000).for_each(|slot| stack.write(slot));
        assert_eq!(stack.read_share(), 0.0);
    }

    #[test]
    fn a_million_pages_are_measured_from_a_bounded_sample() {
        let mut stack = Stack::new(3);
        let capacity = stack.touches.capacity();
        (0..1_000_000).for_each(|slot| stack.write(slot));
        (0..1_000_000).for_each(|slot| stack.read(slot));
        let tail = stack.refaults.written.tail();
        assert!((0.93e6..1.07e6).contains(&tail.above(0.93e6)) && tail.above(1.07e6) == 0.0);
        assert!(stack.touches.capacity() <= capacity && stack.order.capacity() == PLACES);

        (0..1_000_000).for_each(|slot| stack.free(slot));
        stack.fit(0);
        assert_eq!(stack.sampler.level, 0);
    }
}
