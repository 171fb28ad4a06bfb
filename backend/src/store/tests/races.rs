//! Reading, writing, cleaning, packing, spilling and copying on the real store, with shuttle choosing
//! which thread runs at every lock.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use shuttle::scheduler::{PctScheduler, RandomScheduler, Scheduler};
use shuttle::thread;

use super::properties::{clean_zones, deepen_zones, pack_zones};
use super::sandpit::Sandpit;
use crate::codec::Page;
use crate::codec::test_pages::noisy_page;
use crate::store::access::scratch::FetchMemory;
use crate::store::spill::mover::Order;
use crate::store::transfer::{Export, Import};
use crate::store::{Error, Patch, Scratch, Slot, Store, Tier};
use crate::sys::interleave;

const SCHEDULES: usize = 800;
/// Enough for a deep record.
const SLOTS: u32 = 7;
/// The rest are left for the movers alone.
const WRITTEN: u32 = 2;

/// What the writer makes of each slot in turn: written, overwritten, patched, freed
/// and written again. Records are the same size, so places get reused exactly, and
/// small, so the packer groups them.
fn version(slot: u32, step: usize) -> Page {
    let mut page = noisy_page(
        u64::from(slot) << 8 | if step == 2 { 1 } else { step as u64 },
        600,
    );
    match step {
        2 => page[..512].fill(7),
        3 => page.fill(0),
        _ => {}
    }
    page
}

fn write_step(store: &Store, slot: u32, step: usize, scratch: &mut Scratch) {
    let mut base = None;
    match step {
        2 => loop {
            let patch = Patch {
                offset: 0,
                bytes: &[7; 512],
                unmap: false,
                base: base.as_deref(),
            };
            match store.patch(Slot(slot), &patch, scratch) {
                Err(Error::Spilled) => {
                    base = Some(
                        store
                            .fetches
                            .fetch(Slot(slot), &mut FetchMemory::default())
                            .unwrap(),
                    )
                }
                outcome => break assert!(outcome.is_ok(), "{outcome:?}"),
            }
        },
        3 => assert_eq!(store.free_some(slot..slot + 1), slot + 1),
        _ => assert!(
            store
                .write(Slot(slot), &version(slot, step), scratch)
                .is_ok()
        ),
    }
}

fn race(starts_deep: bool) {
    let sandpit = Sandpit::new(SLOTS);
    let store = Arc::new(Store::open(&sandpit.options).unwrap());
    (0..SLOTS).for_each(|slot| write_step(&store, slot, 0, &mut Scratch::default()));
    if starts_deep {
        pack_zones(&store);
        deepen_zones(&store);
        assert!(store.index.table().read(Slot(0)).entry.is_deep_in_pool());
    }
    // The last step that each slot has completed. The next may have taken effect too.
    let done = Arc::new([const { AtomicUsize::new(0) }; SLOTS as usize]);
    let spawn = |work: fn(&Store, &[AtomicUsize])| {
        let (store, done) = (Arc::clone(&store), Arc::clone(&done));
        thread::spawn(move || work(&store, &*done))
    };
    let threads = [
        spawn(|store, done| {
            for (step, slot) in (1..5).flat_map(|step| (0..WRITTEN).map(move |slot| (step, slot))) {
                write_step(store, slot, step, &mut Scratch::default());
                done[slot as usize].store(step, SeqCst);
            }
        }),
        spawn(|store, done| {
            for slot in (0..=WRITTEN).cycle().take(15) {
                let oldest = done[slot as usize].load(SeqCst);
                let fetched = store
                    .fetches
                    .fetch(Slot(slot), &mut FetchMemory::default())
                    .unwrap();
                let mut read = fetched.page;
                let outcome = store.read(Slot(slot), &mut read, &mut Scratch::default());
                assert!(matches!(outcome, Ok(_) | Err(Error::Spilled)));
                if slot % 2 == 0 {
                    store
                        .writes
                        .promote(Slot(slot), &fetched, &mut Scratch::default());
                }
                let newest = done[slot as usize].load(SeqCst) + 1;
                for page in [fetched.page, read] {
                    assert!(
                        (oldest..=newest).any(|step| page == version(slot, step)),
                        "slot {slot} went wrong"
                    );
                }
            }
        }),
        spawn(|store, _| (0..3).for_each(|_| clean_zones(store))),
        spawn(|store, _| {
            for _ in 0..3 {
                pack_zones(store);
                deepen_zones(store);
            }
        }),
        spawn(|store, _| {
            let mut mover = store.spill_mover().unwrap();
            for round in 0..3 {
                assert!(matches!(
                    mover.spill(Order::Oldest),
                    Ok(_) | Err(Error::StateFull)
                ));
                mover.space.free_emptied();
                mover.clean(0).unwrap();
                if round == 1 {
                    mover.refill();
                }
            }
        }),
    ];
    let elsewhere = Sandpit::new(SLOTS);
    let copy = Store::open(&elsewhere.options).unwrap();
    let (mut export, mut import) = (
        Export::begin(&store).unwrap(),
        Import::begin(&copy, SLOTS).unwrap(),
    );
    let mut send = || {
        (export.send_changes(&mut |batch| import.apply(batch).map_err(std::io::Error::other)))
            .unwrap()
    };
    (0..3).for_each(|_| send());
    threads
        .into_iter()
        .for_each(|thread| thread.join().unwrap());
    send();

    for (store, slot) in [&*store, &copy]
        .into_iter()
        .flat_map(|store| (0..SLOTS).map(move |slot| (store, slot)))
    {
        let page = store
            .fetches
            .fetch(Slot(slot), &mut FetchMemory::default())
            .unwrap()
            .page;
        assert!(
            page == version(slot, done[slot as usize].load(SeqCst)),
            "slot {slot} ended wrong"
        );
    }
    for (tier, allocator) in [
        (Tier::Pool, &store.pool.allocator),
        (Tier::Spill, &store.spill.as_ref().unwrap().allocator),
    ] {
        let live: u64 = allocator
            .ids()
            .map(|zone| u64::from(allocator.live(zone)))
            .sum();
        assert_eq!(
            live,
            store.index.table().usage().bytes(tier),
            "{tier:?} leaks"
        );
    }
}

fn explore(scheduler: impl Scheduler + 'static) {
    let mut config = shuttle::Config::new();
    config.stack_size = 512 << 10;
    let runs = AtomicUsize::new(0);
    shuttle::Runner::new(scheduler, config)
        .run(move || interleave::enabled(|| race(runs.fetch_add(1, SeqCst) % 2 == 1)));
}

#[test]
fn no_random_schedule_loses_or_revives_a_page() {
    explore(RandomScheduler::new_from_seed(1, SCHEDULES));
}

#[test]
fn no_schedule_with_a_long_stalled_thread_loses_or_revives_a_page() {
    explore(PctScheduler::new_from_seed(2, 4, SCHEDULES));
}
