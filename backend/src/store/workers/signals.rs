//! How the workers are woken and stopped.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU8};

use crate::store::activity::Counter;
use crate::sys::sync::Bell;

// Something has happened since the cleaner last looked; nothing has; nothing has for so long
// that the workers have stopped looking.
const STIRRED: u8 = 0;
const CALM: u8 = 1;
const ASLEEP: u8 = 2;

pub struct Signals {
    /// The pool rings this one too, when it changes.
    pub cleaner: Arc<Bell>,
    pub packer: Bell,
    pub spiller: Bell,
    /// Tells the packer, and whoever copies the store, that the pages are another guest's.
    pub wipes: Counter,
    mood: AtomicU8,
    closing: AtomicBool,
}

impl Signals {
    pub fn new(cleaner: Arc<Bell>) -> Self {
        Self {
            cleaner,
            packer: Bell::default(),
            spiller: Bell::default(),
            wipes: Counter::default(),
            mood: AtomicU8::new(STIRRED),
            closing: AtomicBool::new(false),
        }
    }

    pub fn ring_all(&self) {
        self.mood.store(STIRRED, Release);
        self.cleaner.ring();
        self.spiller.ring();
        self.packer.ring();
    }

    /// For anything that a worker may have to see to. It only reads, unless the cleaner has
    /// looked since the last call.
    #[inline]
    pub fn stir(&self) {
        if self.mood.load(Acquire) != STIRRED && self.mood.swap(STIRRED, AcqRel) == ASLEEP {
            self.ring_all();
        }
    }

    /// Whether there has been a stir since the last call. This and the next are for the cleaner.
    pub fn take_stir(&self) -> bool {
        (self.mood.compare_exchange(STIRRED, CALM, AcqRel, Acquire)).is_ok()
    }

    /// Lets the workers sleep, unless there has been a stir. Returns whether they may.
    pub fn fall_asleep(&self) -> bool {
        (self.mood.compare_exchange(CALM, ASLEEP, AcqRel, Acquire)) != Err(STIRRED)
    }

    /// If so, the next stir rings every bell.
    pub fn is_asleep(&self) -> bool {
        self.mood.load(Acquire) == ASLEEP
    }

    /// Tells a worker in a long step to give it up.
    pub fn close(&self) {
        self.closing.store(true, Release);
    }

    pub fn is_closing(&self) -> bool {
        self.closing.load(Acquire)
    }
}
