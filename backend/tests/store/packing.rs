//! The second stage: when pages are packed, and the life of their dictionaries.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::Duration;

use pagepress::codec::{PAGE_SIZE, Page};
use pagepress::store::{Error, Recompression, Store, Tier};

use crate::support::{Place, User, eventually, wait_until_packed};
use crate::test_pages::noisy_page;

const PAGES: u32 = 6000;

/// Phrases from one vocabulary: they seldom recur within a page, and always across pages.
fn prose(vocabulary: u64, slot: u32) -> Page {
    let (mut rng, mut page) = (fastrand::Rng::with_seed(slot.into()), [0; PAGE_SIZE]);
    for phrase in page.as_chunks_mut::<128>().0 {
        fastrand::Rng::with_seed(vocabulary << 32 | rng.u64(..600)).fill(&mut phrase[..40]);
    }
    page
}

fn place(pool_mib: u64, after: Duration) -> Place {
    let mut place = Place::new(1 << 16, pool_mib);
    place.options.recompression = Recompression {
        after: Some(after),
        cpu: 1.0,
    };
    place
}

/// Writes while nothing is packed, so that the packer finds all the pages waiting.
fn write(place: &Place, vocabulary: u64, slots: Range<u32>) {
    let mut options = place.options.clone();
    options.recompression.after = None;
    let mut store = Store::open(&options).unwrap();
    store.start().unwrap();
    let mut user = User::new(&store);
    slots.for_each(|slot| user.write(slot, &prose(vocabulary, slot)).unwrap());
}

fn packed(place: &Place) -> Store {
    let store = place.open();
    wait_until_packed(&store);
    store
}

fn verify(store: &Store, vocabulary: u64, slots: impl Iterator<Item = u32>) {
    let mut user = User::new(store);
    slots.for_each(|slot| {
        assert!(
            user.read(slot).unwrap() == prose(vocabulary, slot),
            "slot {slot}"
        )
    });
}

#[test]
fn dictionaries_follow_the_workload_survive_a_restart_and_go_when_unused() {
    let place = place(64, Duration::ZERO);
    for (vocabulary, slots) in [(1, 0..PAGES), (2, PAGES..2 * PAGES)] {
        write(&place, vocabulary, slots);
        let stats = packed(&place).stats();
        assert_eq!(stats.dictionaries as u64, vocabulary);
        // With no dictionary, a page's 1,280 bytes of phrases could not be shortened.
        assert!(
            stats.usage.bytes(Tier::Pool) < 400 * stats.usage.stored_pages(),
            "{stats:?}"
        );
    }
    // More of the same needs no third.
    write(&place, 1, 2 * PAGES..3 * PAGES);
    let store = packed(&place);
    assert_eq!(store.stats().dictionaries, 2);
    verify(&store, 1, (0..PAGES).chain(2 * PAGES..3 * PAGES));
    verify(&store, 2, PAGES..2 * PAGES);

    store.free(PAGES..2 * PAGES);
    eventually("its dictionary goes", || store.stats().dictionaries == 1);
    store.wipe().unwrap();
    let file = place.options.state_dir.join("dictionaries");
    eventually("a wipe takes the other", || {
        fs::metadata(&file).unwrap().blocks() == 0
    });
}

#[test]
fn no_dictionary_is_kept_that_does_not_win_on_unseen_pages() {
    let place = place(64, Duration::ZERO);
    let store = place.open();
    let mut user = User::new(&store);
    (0..PAGES).for_each(|slot| {
        user.write(
            slot,
            &noisy_page(slot.into(), [1000, PAGE_SIZE][slot as usize % 2]),
        )
        .unwrap()
    });
    wait_until_packed(&store);
    assert_eq!(store.activity().trained_dictionaries.get(), 0);
}

#[test]
fn young_pages_are_packed_only_near_the_cap_and_then_need_not_spill() {
    let roomy = place(64, Duration::from_secs(3600));
    write(&roomy, 1, 0..PAGES);
    let store = roomy.open();
    std::thread::sleep(Duration::from_millis(1500));
    let fresh = store.stats();
    assert_eq!(fresh.usage.packed_pages(), 0);
    drop(store);

    let mut tight = roomy;
    tight.options.pool_max.0 = fresh.pool_bytes.0 * 6 / 5;
    let store = tight.open();
    let mut user = User::new(&store);
    for slot in PAGES..2 * PAGES {
        eventually("packing makes room", || {
            store.stats().pool_bytes.0 < tight.options.pool_max.0 * 9 / 10
        });
        user.write(slot, &prose(1, slot)).unwrap();
    }
    assert_eq!(store.stats().usage.pages(Tier::Spill), 0);
    verify(&store, 1, 0..2 * PAGES);
}

#[test]
fn groups_that_lose_pages_give_their_space_back() {
    let place = place(64, Duration::ZERO);
    let store = place.open();
    let mut user = User::new(&store);
    (0..PAGES).for_each(|slot| user.write(slot, &noisy_page(slot.into(), 400)).unwrap());
    wait_until_packed(&store);
    // Four pages share each record, and three of them go.
    (0..PAGES)
        .filter(|slot| slot % 4 != 1)
        .for_each(|slot| store.free(slot..slot + 1));
    eventually("the pool shrinks", || store.stats().zones <= 5);
    for slot in 0..PAGES {
        assert!(
            user.read(slot).unwrap()
                == if slot % 4 == 1 {
                    noisy_page(slot.into(), 400)
                } else {
                    [0; PAGE_SIZE]
                }
        );
    }
}

#[test]
fn a_damaged_dictionary_gives_errors_and_never_wrong_pages() {
    let place = place(64, Duration::ZERO);
    write(&place, 1, 0..PAGES);
    let store = packed(&place);
    let file = File::options()
        .write(true)
        .open(place.options.state_dir.join("dictionaries"))
        .unwrap();
    file.write_all_at(&[1; 8], 20_000).unwrap();
    verify(&store, 1, 0..PAGES);
    drop(store);
    let store = place.open();
    assert!((0..PAGES).all(|slot| User::new(&store).read(slot) == Err(Error::Damaged)));
}

#[test]
fn with_no_spill_a_write_waits_for_packing_before_it_is_refused() {
    let mut place = place(4, Duration::from_secs(3600));
    place.options.spill = None;
    let store = place.open();
    let mut user = User::new(&store);
    // As they come in, these are over twice the pool.
    (0..PAGES).for_each(|slot| user.write(slot, &prose(1, slot)).unwrap());
    let refused = (PAGES..2 * PAGES)
        .find_map(|slot| user.write(slot, &noisy_page(slot.into(), PAGE_SIZE)).err());
    assert_eq!(refused, Some(Error::PoolFull));
    verify(&store, 1, 0..PAGES);
}

#[test]
fn with_no_spill_a_pool_that_starts_over_its_cap_is_packed_for_a_write_that_waits() {
    let mut place = place(64, Duration::from_secs(3600));
    place.options.spill = None;
    write(&place, 1, 0..PAGES);
    // Not even the reserve is left, so each zone is packed into one past the cap.
    place.options.pool_max.0 = 4 << 20;
    let store = place.open();
    assert!(store.stats().pool_bytes > place.options.pool_max);
    let mut user = User::new(&store);
    eventually("a write is taken", || {
        user.write(PAGES, &prose(1, PAGES)).is_ok()
    });
    verify(&store, 1, 0..=PAGES);
}
