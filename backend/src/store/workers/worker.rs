//! What a background worker offers to whatever runs it.

use std::time::Duration;

use crate::sys::sync::Bell;

/// What a worker wants after a step.
#[derive(Clone, Copy)]
pub enum Next {
    /// There may be more to do.
    Continue,
    /// The next step is due when its bell rings, or after this long.
    Wait(Duration),
    /// Only its bell can make one due.
    Sleep,
}

/// A worker keeps all its state between steps, and holds no lock or claim. So any
/// thread may take the next step, and an early one does no harm.
pub trait Worker: Send {
    /// Does a bounded piece of work, such as moving one zone.
    fn step(&mut self) -> Next;

    fn bell(&self) -> &Bell;
}
