//! The third stage: which pages are packed deeply, and how they leave their groups.

use std::ops::Range;
use std::time::Duration;

use pagepress::codec::{PAGE_SIZE, Page};
use pagepress::sizing::Retention;
use pagepress::store::{ByteCount, Error, Level, Recompression, Store, Tier};

use crate::support::{Place, User, eventually, wait_until_packed};
use crate::test_pages::noisy_page;

/// Too few for a dictionary.
const PAGES: u32 = 1800;
const AT_ONCE: Option<Duration> = Some(Duration::ZERO);
const AN_HOUR: Option<Duration> = Some(Duration::from_secs(3600));

/// It shares a little with every other, and so takes much room even in a deep group.
fn bulky_page(slot: u32) -> Page {
    let (mut page, mut rng) = ([0; PAGE_SIZE], fastrand::Rng::with_seed(slot.into()));
    page[..300].copy_from_slice(&noisy_page(1, 300)[..300]);
    rng.fill(&mut page[2000..2700]);
    page
}

/// Most of it is in every eighth page too, which only a group chosen by likeness can use.
fn page(slot: u32) -> Page {
    let mut page = noisy_page((slot % 8).into(), 900);
    page[2000..2100].copy_from_slice(&noisy_page(u64::from(slot) + 8, 100)[..100]);
    page
}

fn place(pool_mib: u64) -> Place {
    let mut place = Place::new(1 << 14, pool_mib);
    place.options.recompression = Recompression {
        after: AT_ONCE,
        cpu: 1.0,
    };
    place
}

fn open(place: &Place, deep_after: Option<Duration>) -> Store {
    let mut store = Store::open(&place.options).unwrap();
    store.set_deep_after(deep_after);
    store.start().unwrap();
    store
}

fn write(store: &Store, slots: Range<u32>) {
    let mut user = User::new(store);
    slots.for_each(|slot| user.write(slot, &page(slot)).unwrap());
}

fn verify(store: &Store, slots: impl Iterator<Item = u32>) {
    let mut user = User::new(store);
    slots.for_each(|slot| assert!(user.read(slot).unwrap() == page(slot), "slot {slot}"));
}

fn deep(store: &Store) -> u64 {
    store.stats().usage.pages_at(Level::Deep)
}

/// A few pages are left over in small groups.
fn wait_until_deep(store: &Store, pages: u32) {
    eventually("nearly all is deep", || {
        deep(store) >= u64::from(pages - pages / 16)
    });
}

fn with_deep_pages(place: &Place) -> Store {
    let store = open(place, AT_ONCE);
    write(&store, 0..PAGES);
    wait_until_deep(&store, PAGES);
    store
}

#[test]
fn cold_pages_take_a_fraction_of_the_ram_and_survive_a_restart() {
    let place = place(64);
    let store = open(&place, AN_HOUR);
    write(&store, 0..PAGES);
    wait_until_packed(&store);
    std::thread::sleep(Duration::from_millis(1500));
    let packed = store.stats();
    assert_eq!(packed.usage.pages_at(Level::Packed), u64::from(PAGES));

    store.set_deep_after(AT_ONCE);
    wait_until_deep(&store, PAGES);
    eventually("the pool shrinks", || {
        store.stats().zones <= packed.zones / 2
    });
    drop(store);
    let store = open(&place, None);
    assert!(deep(&store) > 0);
    verify(&store, 0..PAGES);
}

#[test]
fn a_page_that_is_read_leaves_its_group_and_the_others_stay() {
    let place = place(64);
    drop(with_deep_pages(&place));
    let store = open(&place, None);
    let before = deep(&store);
    verify(&store, 100..110);
    let raised = store.deep_activity().raised_pages.get();
    assert!(raised > 0 && deep(&store) == before - raised);
    verify(&store, 100..110);
    assert_eq!(store.deep_activity().raised_pages.get(), raised);
}

#[test]
fn near_the_cap_young_pages_go_deep_before_any_spills_unless_they_were_read() {
    let place = place(64);
    let store = open(&place, AN_HOUR);
    let hot = || (0..PAGES).filter(|slot| slot % 3 == 0);
    write(&store, 0..PAGES);
    verify(&store, hot());
    wait_until_packed(&store);
    eventually("the spare zone goes", || store.stats().zones <= 8);

    store.set_pool_max(ByteCount(11 << 18), false);
    eventually("pages go deep", || deep(&store) > 0);
    verify(&store, hot());
    assert_eq!(store.deep_activity().raised_pages.get(), 0);
    assert_eq!(store.stats().usage.pages(Tier::Spill), 0);
    verify(&store, 0..PAGES);
}

#[test]
fn a_page_that_was_read_goes_deep_again_once_it_is_left_alone() {
    let place = place(64);
    let store = with_deep_pages(&place);
    verify(&store, 0..PAGES);
    assert!(store.deep_activity().raised_pages.get() > 0);
    wait_until_deep(&store, PAGES);
    verify(&store, 0..PAGES);
}

#[test]
fn groups_that_lose_pages_give_their_space_back_with_or_without_the_packer() {
    for deep_after in [AT_ONCE, None] {
        let place = place(64);
        let store = open(&place, AT_ONCE);
        let mut user = User::new(&store);
        (0..PAGES).for_each(|slot| user.write(slot, &bulky_page(slot)).unwrap());
        wait_until_deep(&store, PAGES);
        assert!(store.stats().zones >= 6);
        store.set_deep_after(deep_after);
        (0..PAGES)
            .filter(|slot| slot % 4 != 1)
            .for_each(|slot| store.free(slot..slot + 1));
        eventually("the pool shrinks", || store.stats().zones <= 4);
        for slot in (1..PAGES).step_by(4) {
            assert!(user.read(slot).unwrap() == bulky_page(slot));
        }
    }
}

#[test]
fn deep_records_are_read_from_the_spill_and_come_back_from_it() {
    let place = place(64);
    let store = with_deep_pages(&place);
    store.set_deep_after(None);
    store.free(0..10);
    store.set_pool_max(ByteCount(1 << 20), false);
    let mut user = User::new(&store);
    (PAGES..2 * PAGES).for_each(|slot| user.write(slot, &noisy_page(slot.into(), 3000)).unwrap());
    assert_eq!(deep(&store), 0);
    verify(&store, (10..PAGES).step_by(7));

    store.set_pool_max(ByteCount(64 << 20), false);
    store.set_retention(Retention {
        refill: true,
        ..Retention::default()
    });
    eventually("all is back", || {
        store.stats().usage.pages(Tier::Spill) == 0
    });
    assert!(deep(&store) > u64::from(PAGES / 2));
    verify(&store, 10..PAGES);
}

#[test]
fn with_no_spill_a_write_waits_for_deep_packing_even_of_pages_that_were_read() {
    let accepted = |deep_after| {
        let mut place = place(2);
        place.options.spill = None;
        let store = open(&place, deep_after);
        let mut user = User::new(&store);
        let is_accepted = |&slot: &u32| match user.write(slot, &page(slot)) {
            Ok(()) => user.read(slot).unwrap() == page(slot),
            Err(Error::PoolFull) => false,
            Err(error) => panic!("{error}"),
        };
        (0..PAGES + PAGES / 2).take_while(is_accepted).count() as u32
    };
    assert!(accepted(None) < PAGES);
    assert_eq!(accepted(AN_HOUR), PAGES + PAGES / 2);
}

#[test]
fn pages_that_gain_nothing_are_left_alone() {
    let place = place(64);
    let store = open(&place, AT_ONCE);
    let mut user = User::new(&store);
    (0..PAGES).for_each(|slot| user.write(slot, &noisy_page(slot.into(), 1400)).unwrap());
    // The last zone is not full, and so moves. It is the youngest.
    eventually("the packer has been through all", || deep(&store) > 0);
    assert!(deep(&store) < 200, "{:?}", store.stats());
}
