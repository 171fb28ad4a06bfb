//! Choosing the dictionary that pages are packed with, and training new ones.

use std::sync::Arc;

use super::repacker::Repacker;
use crate::codec::Page;
use crate::codec::dense::{DICTIONARY_SIZE, Dictionary, Press, SAMPLE_PAGES};
use crate::store::format::entry::Packing;
use crate::store::pool::live_records::LiveRecord;
use crate::store::pool::zones::ZoneView;
use crate::store::shared::Shared;

/// Pages packed between reviews. It doubles while no new dictionary wins.
const INTERVAL: std::ops::RangeInclusive<u64> = 8192..=262_144;
/// With fewer pages waiting, no dictionary could pay for itself.
const MIN_WAITING: u64 = 2048;
const SAMPLED_ZONES: usize = 96;
/// Dictionaries are outside the cap on zones, and are held to about 3% of it.
const ZONES_PER_DICTIONARY: usize = 32;
/// A dictionary is in the state and in the process, with its tables.
const COST: u64 = 2 * DICTIONARY_SIZE as u64 + (32 << 10);

pub struct Trainer {
    pub current: Packing,
    interval: u64,
    until_review: u64,
}

impl Default for Trainer {
    fn default() -> Self {
        Self {
            current: Packing::PLAIN,
            interval: *INTERVAL.start(),
            until_review: 0,
        }
    }
}

/// The dictionary that did best on pages that none was trained on.
pub enum Verdict {
    Known(Packing),
    New(Arc<Dictionary>),
}

impl Trainer {
    pub fn note_packed(&mut self, pages: u64) {
        self.until_review = self.until_review.saturating_sub(pages);
    }

    pub fn wants_review(&self, waiting: u64) -> bool {
        self.until_review == 0 && waiting >= MIN_WAITING
    }

    /// Pages from all over `zones`, which are the next to be packed.
    pub fn sample(store: &Shared, zones: &[ZoneView], repacker: &mut Repacker) -> Vec<Page> {
        let zones: Vec<_> = zones
            .iter()
            .step_by(zones.len().div_ceil(SAMPLED_ZONES).max(1))
            .collect();
        let mut pages = Vec::with_capacity(SAMPLE_PAGES);
        for (done, zone) in zones.iter().enumerate() {
            let Some(mut claim) = store.pool.claim(zone.id, |zone| !zone.open) else {
                continue;
            };
            let records = LiveRecord::in_zone(store.index.table(), &mut claim);
            let wanted = (SAMPLE_PAGES - pages.len()) / (zones.len() - done);
            for live in records
                .iter()
                .step_by((records.len() / wanted.max(1)).max(1))
                .take(wanted)
            {
                let decoded = repacker.decode(store, &[(*live, live.bytes(&claim))]);
                pages.extend(decoded.and_then(<[Page]>::first));
            }
        }
        pages
    }

    /// The slow part of a review. `waiting` pages are yet to be packed.
    pub fn judge(&self, store: &Shared, mut pages: Vec<Page>, waiting: u64) -> Verdict {
        // Every sixth page is moved to the front, and held out.
        let held_out = pages.len() / 6;
        (0..held_out).for_each(|index| pages.swap(index, 6 * index));
        let (unseen, training) = pages.split_at(held_out);
        let candidate = Dictionary::train(training).map(Arc::new);

        let mut press = Press::default();
        let plain = (press.measure(unseen, None), Packing::PLAIN);
        let known = store
            .dictionaries
            .all()
            .map(|(packing, dictionary)| (press.measure(unseen, Some(&dictionary)), packing));
        let (best, packing) = known.fold(plain, Ord::min);
        let wins = |candidate: &Arc<Dictionary>| {
            let saved = best.saturating_sub(press.measure(unseen, Some(candidate))) as u64;
            // Under 3% is within the luck of the sample.
            saved > best as u64 / 32 && saved * waiting.max(self.interval) > COST * held_out as u64
        };
        candidate
            .filter(wins)
            .map_or(Verdict::Known(packing), Verdict::New)
    }

    pub fn apply(&mut self, store: &Shared, verdict: Verdict) {
        self.interval = (2 * self.interval).min(*INTERVAL.end());
        match verdict {
            Verdict::Known(packing) => self.current = packing,
            Verdict::New(dictionary) => {
                let usage = store.index.table().usage();
                // With every cell in use, or no room for one more, the current one stays.
                let allowed = (store.pool.limit.max() / ZONES_PER_DICTIONARY).max(2);
                if let Some(free) = Packing::dictionaries()
                    .take(allowed)
                    .find(|&packing| packing != self.current && usage.packed_with(packing) == 0)
                    && store.dictionaries.insert(free, dictionary).is_ok()
                {
                    (self.current, self.interval) = (free, *INTERVAL.start());
                    store.activity.trained_dictionaries.add(1);
                }
            }
        }
        self.until_review = self.interval;
    }

    /// Removes the dictionaries that no entry names. Only the packer makes an entry
    /// name one anew, so none can start to meanwhile.
    pub fn collect(&mut self, store: &Shared) {
        let usage = store.index.table().usage();
        for (packing, _) in store
            .dictionaries
            .all()
            .filter(|&(packing, _)| usage.packed_with(packing) == 0)
        {
            if packing == self.current {
                // It may only just have been trained.
                if usage.unpacked_pages() > 0 {
                    continue;
                }
                *self = Self::default();
            }
            if let Err(error) = store.dictionaries.remove(packing) {
                log::error!("{}: cannot remove a dictionary: {error}", store.name);
            }
        }
    }
}
