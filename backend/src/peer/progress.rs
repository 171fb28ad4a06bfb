//! What an operator is told of a VM's moves.

use std::sync::atomic::AtomicBool;

use crate::store::Counter;
use crate::sys::sync::Mutex;

/// What is being done to the store while no guest may use it.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Phase {
    #[default]
    Idle,
    Sealing,
    /// The pages stay in RAM meanwhile.
    CannotSeal(String),
    Restoring {
        pages: u64,
    },
    Receiving {
        from: String,
        pages: u64,
    },
    /// A guest needs pages that cannot be had now, and why.
    Waiting(String),
}

#[derive(Default)]
pub struct Progress {
    phase: Mutex<Phase>,
    /// QEMU is copying the guest's RAM.
    pub is_logging: AtomicBool,
    /// A guest waits, and some try to get its pages has failed.
    pub is_waiting: AtomicBool,
    pub sent_bytes: Counter,
    pub received_bytes: Counter,
    /// Guests that got their pages from a peer or from a sealed image.
    pub arrivals: Counter,
    /// Guests that resumed, and whose pages were nowhere.
    pub losses: Counter,
}

impl Progress {
    pub fn phase(&self) -> Phase {
        self.phase.lock().clone()
    }

    pub fn enter(&self, phase: Phase) {
        *self.phase.lock() = phase;
    }
}
