//! The hot path does not allocate.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::time::Duration;

use pagepress::store::Recompression;

use crate::support::{Place, User, any_page, wait_until_packed};

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: it leaves all the work to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn faults_and_stores_allocate_nothing_once_a_thread_is_warm() {
    let mut place = Place::new(8192, 64);
    place.options.recompression = Recompression {
        after: Some(Duration::ZERO),
        cpu: 1.0,
    };
    let store = place.open();
    let (mut user, mut rng) = (User::new(&store), fastrand::Rng::with_seed(1));
    let mut allocations = |slots: std::ops::Range<u32>| {
        let before = ALLOCATIONS.get();
        slots
            .clone()
            .for_each(|slot| user.write(slot, &any_page(&mut rng)).unwrap());
        (0..slots.end).for_each(|slot| assert!(user.read(slot).is_ok()));
        ALLOCATIONS.get() - before
    };
    assert!(allocations(0..2000) > 0);
    wait_until_packed(&store);
    allocations(2000..2001);
    assert_eq!(allocations(2001..8000), 0);
}
