//! How the workers are woken and stopped.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use crate::store::activity::Counter;
use crate::sys::sync::Bell;

pub struct Signals {
    /// The pool rings this one too, when it changes.
    pub cleaner: Arc<Bell>,
    pub packer: Bell,
    pub spiller: Bell,
    /// Tells the packer that the pages are another guest's.
    pub wipes: Counter,
    closing: AtomicBool,
}

impl Signals {
    pub fn new(cleaner: Arc<Bell>) -> Self {
        Self {
            cleaner,
            packer: Bell::default(),
            spiller: Bell::default(),
            wipes: Counter::default(),
            closing: AtomicBool::new(false),
        }
    }

    pub fn ring_all(&self) {
        self.cleaner.ring();
        self.spiller.ring();
        self.packer.ring();
    }

    /// Tells every worker to stop.
    pub fn close(&self) {
        self.closing.store(true, Release);
        self.ring_all();
    }

    pub fn is_closing(&self) -> bool {
        self.closing.load(Acquire)
    }
}
