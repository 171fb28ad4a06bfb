//! Random work, checked against a plain map.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use pagepress::codec::{PAGE_SIZE, Page};
use pagepress::store::{Recompression, Store, Tier};

use crate::support::{Place, User, any_page, eventually};
use crate::test_pages::noisy_page;

const SLOTS: u32 = 4096;

struct Model {
    slots: Range<u32>,
    pages: BTreeMap<u32, Page>,
    rng: fastrand::Rng,
}

impl Model {
    fn run(&mut self, store: &Store, steps: usize) {
        let mut user = User::new(store);
        for _ in 0..steps {
            // A hot corner keeps the cleaner busy, and the rest the spiller.
            let end = if self.rng.bool() {
                self.slots.start + 100
            } else {
                self.slots.end
            };
            let slot = self.rng.u32(self.slots.start..end);
            match self.rng.u8(..20) {
                0..11 => {
                    let page = any_page(&mut self.rng);
                    user.write(slot, &page).unwrap();
                    self.pages.insert(slot, page);
                }
                11 => {
                    let (offset, bytes) =
                        (512 * self.rng.usize(..8), &any_page(&mut self.rng)[..512]);
                    user.patch(slot, offset, bytes).unwrap();
                    self.pages.entry(slot).or_insert([0; PAGE_SIZE])[offset..][..512]
                        .copy_from_slice(bytes);
                }
                12 => {
                    let freed = slot..self.slots.end.min(slot + self.rng.u32(1..8));
                    store.free(freed.clone());
                    self.pages.retain(|slot, _| !freed.contains(slot));
                }
                _ => self.check(&mut user, slot),
            }
        }
    }

    fn check(&self, user: &mut User<'_>, slot: u32) {
        assert!(
            user.read(slot).unwrap() == *self.pages.get(&slot).unwrap_or(&[0; PAGE_SIZE]),
            "slot {slot}"
        );
    }
}

fn agrees_with_a_map(codec: &str, pack_after: Option<Duration>, pool_mib: u64, seed: u64) {
    let mut place = Place::new(SLOTS, pool_mib);
    place.options.codec = codec.parse().unwrap();
    place.options.recompression = Recompression {
        after: pack_after,
        cpu: 1.0,
    };
    let mut models = [0..SLOTS / 2 - 7, SLOTS / 2 - 7..SLOTS].map(|slots| {
        let rng = fastrand::Rng::with_seed(seed + u64::from(slots.start));
        Model {
            slots,
            pages: BTreeMap::new(),
            rng,
        }
    });
    let (mut zones, mut segments, mut spilled, mut packed) = (0, 0, 0, 0);
    for _restart in 0..3 {
        let store = place.open();
        std::thread::scope(|scope| {
            for model in &mut models {
                scope.spawn(|| model.run(&store, 8000));
            }
        });
        for model in &models {
            model
                .slots
                .clone()
                .for_each(|slot| model.check(&mut User::new(&store), slot));
        }
        let stats = store.stats();
        assert_eq!(
            stats.usage.stored_pages(),
            models
                .iter()
                .map(|model| model.pages.len() as u64)
                .sum::<u64>()
        );
        assert!(stats.zones as u64 <= 4 * pool_mib);
        zones += store.activity().cleaned_zones.get();
        segments += store.activity().cleaned_segments.get();
        packed += store.activity().packed_pages.get();
        spilled += stats.usage.pages(Tier::Spill);
    }
    assert!(
        zones > 0 && segments > 0 && spilled > 0,
        "{zones} {segments} {spilled}"
    );
    assert_eq!(packed > 0, pack_after.is_some());

    let store = place.open();
    store.free(0..SLOTS);
    eventually("all space is returned", || {
        (store.stats().zones, store.stats().spill_bytes.0) == (0, 0)
    });
}

#[test]
fn lz4_agrees_with_a_map_across_restarts() {
    agrees_with_a_map("lz4", None, 3, 1);
}

#[test]
fn zstd_agrees_with_a_map_across_restarts() {
    agrees_with_a_map("zstd", None, 2, 2);
}

#[test]
fn a_store_that_packs_at_once_agrees_with_a_map() {
    agrees_with_a_map("wk64,lz4", Some(Duration::ZERO), 3, 4);
}

#[test]
fn the_smallest_pool_agrees_with_a_map() {
    agrees_with_a_map("wkdm,wk4x4", Some(Duration::ZERO), 1, 3);
}

#[test]
fn patches_to_one_page_from_two_threads_both_stay() {
    let place = Place::new(SLOTS, 1);
    let store = place.open();
    (0..1500).for_each(|slot| {
        User::new(&store)
            .write(slot, &noisy_page(slot.into(), PAGE_SIZE))
            .unwrap()
    });
    std::thread::scope(|scope| {
        for sector in 0..2 {
            let mut user = User::new(&store);
            scope.spawn(move || {
                (0..1500).for_each(|slot| user.patch(slot, 512 * sector, &[7; 512]).unwrap())
            });
        }
    });
    for slot in 0..1500 {
        let mut expected = noisy_page(slot.into(), PAGE_SIZE);
        expected[..1024].fill(7);
        assert!(
            User::new(&store).read(slot).unwrap() == expected,
            "slot {slot}"
        );
    }
}
