//! How the pool grows and shrinks.

use pagepress::codec::{PAGE_SIZE, fill};
use pagepress::store::{Tier, ZONE_SIZE};

use crate::support::{Place, User, eventually};
use crate::test_pages::noisy_page;

#[test]
fn the_pool_starts_empty_and_follows_what_it_holds() {
    let place = Place::new(1 << 16, 64);
    let store = place.open();
    let mut user = User::new(&store);
    assert_eq!(store.stats().zones, 0);
    let needed = || store.stats().usage.bytes(Tier::Pool) as usize / ZONE_SIZE;

    (0..16_000).for_each(|slot| user.write(slot, &noisy_page(slot.into(), 1000)).unwrap());
    assert!((needed()..=needed() + 3).contains(&store.stats().zones));

    // No zone empties by itself: each keeps a quarter of its records.
    (0..4000).for_each(|group| store.free(4 * group + 1..4 * group + 4));
    eventually("the pool shrinks", || store.stats().zones <= needed() + 3);
    for slot in (0..16_000).step_by(4) {
        assert!(user.read(slot).unwrap() == noisy_page(slot.into(), 1000));
    }
}

#[test]
fn freed_slots_give_their_table_memory_back() {
    let place = Place::new(1 << 20, 1);
    let store = place.open();
    let empty = store.stats().pool_bytes;
    (0..1024).for_each(|chunk| {
        User::new(&store)
            .write(chunk << 10, &[0; PAGE_SIZE])
            .unwrap()
    });
    assert_eq!(store.stats().pool_bytes.0, empty.0 + 1024 * 4096);
    store.free(0..1 << 20);
    eventually("the table shrinks", || store.stats().pool_bytes == empty);
}

#[test]
fn fill_words_are_shared_and_reused() {
    let place = Place::new(4096, 1);
    let word = |round: u64, slot: u32| {
        let mut page = [0; PAGE_SIZE];
        fill(
            &mut page,
            0xabcd << 48 | round << 32 | u64::from(slot % 500),
        );
        page
    };
    for round in 0..3 {
        let store = place.open();
        let mut user = User::new(&store);
        if round > 0 {
            (0..4096).for_each(|slot| assert!(user.read(slot).unwrap() == word(round - 1, slot)));
        }
        store.free(0..4096);
        (0..4096).for_each(|slot| user.write(slot, &word(round, slot)).unwrap());
        assert_eq!(
            (store.stats().usage.pages(Tier::Filled), store.stats().zones),
            (4096, 0)
        );
    }
}
