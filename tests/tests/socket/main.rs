//! The daemon as a front end sees it, through its socket and with no VM.

mod estimate;
mod extensions;
mod identity;
mod layouts;
mod lifetime;
mod malformed;
mod model;
mod pool;
mod ranges;
mod rings;
mod slow_disk;
mod spill;
mod startup;
mod wakeups;
