//! Choosing the dictionary that pages are packed with, and training new ones.

use std::sync::Arc;

use super::decoder::Decoder;
use super::dictionaries::Dictionaries;
use crate::codec::dense::{DICTIONARY_SIZE, Dictionary, Press, SAMPLE_PAGES};
use crate::codec::{PAGE_SIZE, Page};
use crate::store::activity::Activity;
use crate::store::format::entry::Packing;
use crate::store::pool::live_records::LiveRecord;
use crate::store::pool::zones::Pool;
use crate::store::table::index::Index;
use crate::sys::sched::{self, Priority};

/// Pages packed between reviews. It doubles while no new dictionary wins.
const INTERVAL: std::ops::RangeInclusive<u64> = 8192..=262_144;
/// With fewer pages waiting, no dictionary could pay for itself.
const MIN_WAITING: u64 = 2048;
/// For a small pool. It saves 3 MiB, and costs about 1% in density.
const SMALL_SAMPLE_PAGES: usize = SAMPLE_PAGES / 3;
const SAMPLED_ZONES: usize = 96;
/// Dictionaries are outside the cap on zones, and are held to about 3% of it.
const ZONES_PER_DICTIONARY: usize = 32;
/// A dictionary is in the state and in the process, with its tables.
const COST: u64 = 2 * DICTIONARY_SIZE as u64 + (32 << 10);

pub struct Trainer {
    name: String,
    index: Arc<Index>,
    pool: Arc<Pool>,
    dictionaries: Arc<Dictionaries>,
    activity: Arc<Activity>,
    /// What pages are packed with.
    pub current: Packing,
    interval: u64,
    until_review: u64,
}

/// The dictionary that did best on pages that none was trained on.
enum Verdict {
    Known(Packing),
    New(Arc<Dictionary>),
}

impl Trainer {
    pub fn new(
        name: String,
        index: Arc<Index>,
        pool: Arc<Pool>,
        dictionaries: Arc<Dictionaries>,
        activity: Arc<Activity>,
    ) -> Self {
        Self {
            name,
            index,
            pool,
            dictionaries,
            activity,
            current: Packing::PLAIN,
            interval: *INTERVAL.start(),
            until_review: 0,
        }
    }

    /// Goes back to no dictionary, with a review due.
    pub fn reset(&mut self) {
        (self.current, self.interval, self.until_review) = (Packing::PLAIN, *INTERVAL.start(), 0);
    }

    pub fn note_packed(&mut self, pages: u64) {
        self.until_review = self.until_review.saturating_sub(pages);
    }

    pub fn wants_review(&self, waiting: u64) -> bool {
        self.until_review == 0 && waiting >= MIN_WAITING
    }

    /// Chooses the dictionary for the `waiting` pages that are yet to be packed. Returns
    /// `false` if no thread could be started for it.
    pub fn review(&mut self, waiting: u64) -> bool {
        let pages = self.sample();
        let verdict = sched::run(Priority::Batch, || self.judge(pages, waiting));
        verdict.map(|verdict| self.apply(verdict)).is_some()
    }

    /// Pages from all over the zones that are the next to be packed.
    fn sample(&self) -> Vec<Page> {
        let mut decoder = Decoder::default();
        let zones: Vec<_> = self.pool.views().filter(|zone| !zone.packed).collect();
        let zones: Vec<_> = zones
            .iter()
            .step_by(zones.len().div_ceil(SAMPLED_ZONES).max(1))
            .collect();
        let most = if self.pool.is_small() {
            SMALL_SAMPLE_PAGES
        } else {
            SAMPLE_PAGES
        };
        let mut pages = Vec::with_capacity(most);
        for (done, zone) in zones.iter().enumerate() {
            let Some(mut claim) = self.pool.claim(zone.id, |zone| !zone.open) else {
                continue;
            };
            let records = LiveRecord::in_zone(self.index.table(), &mut claim);
            let wanted = (most - pages.len()) / (zones.len() - done);
            for live in records
                .iter()
                .step_by((records.len() / wanted.max(1)).max(1))
                .take(wanted)
            {
                let mut page = [0; PAGE_SIZE];
                let (bytes, packing) = (live.bytes(&claim), live.extent.packing);
                if let Some(slot) = live.slots().next()
                    && decoder
                        .page(bytes, packing, &self.dictionaries, slot, &mut page)
                        .is_ok()
                {
                    pages.push(page);
                }
            }
        }
        pages
    }

    /// The slow part of a review.
    fn judge(&self, mut pages: Vec<Page>, waiting: u64) -> Verdict {
        // Every sixth page is moved to the front, and held out.
        let held_out = pages.len() / 6;
        (0..held_out).for_each(|index| pages.swap(index, 6 * index));
        let candidate = Dictionary::train(&pages[held_out..]).map(Arc::new);
        pages.truncate(held_out);
        pages.shrink_to_fit();
        let unseen = &pages[..];

        let mut press = Press::default();
        let plain = (press.measure(unseen, None), Packing::PLAIN);
        let known = self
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

    fn apply(&mut self, verdict: Verdict) {
        self.interval = (2 * self.interval).min(*INTERVAL.end());
        match verdict {
            Verdict::Known(packing) => self.current = packing,
            Verdict::New(dictionary) => {
                Arc::clone(&self.dictionaries).unless_pinned(|| self.take_up(dictionary));
            }
        }
        self.until_review = self.interval;
    }

    /// With every cell in use, or no room for one more, the current one stays.
    fn take_up(&mut self, dictionary: Arc<Dictionary>) {
        let usage = self.index.table().usage();
        let allowed = (self.pool.limit.max() / ZONES_PER_DICTIONARY).max(2);
        if let Some(free) = Packing::dictionaries()
            .take(allowed)
            .find(|&packing| packing != self.current && usage.packed_with(packing) == 0)
            && self.dictionaries.insert(free, dictionary).is_ok()
        {
            (self.current, self.interval) = (free, *INTERVAL.start());
            self.activity.trained_dictionaries.add(1);
        }
    }

    /// Removes the dictionaries that no entry names.
    pub fn remove_unused(&mut self) {
        let dictionaries = Arc::clone(&self.dictionaries);
        dictionaries.unless_pinned(|| self.remove_unused_of(&dictionaries));
    }

    /// Without a pin, only the packer makes an entry name one anew, so none can start to meanwhile.
    fn remove_unused_of(&mut self, dictionaries: &Dictionaries) {
        let usage = self.index.table().usage();
        for (packing, _) in dictionaries
            .all()
            .filter(|&(packing, _)| usage.packed_with(packing) == 0)
        {
            if packing == self.current {
                // It may only just have been trained.
                if usage.unpacked_pages() > 0 {
                    continue;
                }
                self.reset();
            }
            if let Err(error) = dictionaries.remove(packing) {
                log::error!("{}: cannot remove a dictionary: {error}", self.name);
            }
        }
    }
}
