//! What the guest's driver last reported, and what it is told in reply.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use pagepress_protocol::extension::{A_RELEASE, Advice, Details, Report};

use crate::sys::sync::Mutex;

/// The guest's latest report on its memory. It cannot be trusted.
#[derive(Clone, Copy)]
pub struct Pressure {
    pub report: Report,
    pub at: Instant,
}

#[derive(Default)]
pub(crate) struct Reports {
    latest: Mutex<Option<(Pressure, Option<Details>)>>,
    releases_reads: AtomicBool,
}

impl Reports {
    pub fn receive(&self, report: Report, details: Option<Details>) -> Advice {
        let at = Instant::now();
        *self.latest.lock() = Some((Pressure { report, at }, details));
        let mut advice = Advice::default();
        if self.releases_reads.load(Relaxed) {
            advice.flags |= A_RELEASE;
        }
        advice
    }

    pub fn forget(&self) {
        *self.latest.lock() = None;
    }

    pub fn pressure(&self) -> Option<Pressure> {
        Some((*self.latest.lock())?.0)
    }

    /// `None` from a driver that does not send them.
    pub fn details(&self) -> Option<Details> {
        (*self.latest.lock())?.1
    }

    /// It takes effect with the next report.
    pub fn advise_release(&self, releases_reads: bool) {
        self.releases_reads.store(releases_reads, Relaxed);
    }
}
