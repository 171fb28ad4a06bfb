//! Lets shuttle choose which thread runs at every lock, for the race tests.

use std::cell::Cell;
use std::time::Duration;

use shuttle::thread;

thread_local! {
    /// Shuttle runs all of a test's threads on the one that started it.
    static ENABLED: Cell<bool> = const { Cell::new(false) };
}

/// Runs `test`, which shuttle has called, with every lock as a switching point.
pub fn enabled(test: impl FnOnce()) {
    ENABLED.set(true);
    test();
    ENABLED.set(false);
}

pub fn is_enabled() -> bool {
    ENABLED.get() && !std::thread::panicking()
}

/// Takes a lock under shuttle, which may switch threads before and after. `None`
/// outside a race test.
pub fn acquire<G>(try_lock: impl Fn() -> Option<G>) -> Option<G> {
    if !is_enabled() {
        return None;
    }
    let switch = || thread::sleep(Duration::ZERO);
    switch();
    loop {
        if let Some(guard) = try_lock() {
            switch();
            return Some(guard);
        }
        thread::yield_now();
    }
}
