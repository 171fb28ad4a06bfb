//! What every layer needs from the operating system. It imports none of them.

pub mod cache;
pub mod conn_limit;
pub mod files;
pub mod heap;
#[cfg(test)]
pub mod interleave;
pub mod listener;
pub mod safe_paths;
pub mod sandbox;
pub mod sched;
pub mod secret;
pub mod sync;
pub mod wakeup;
