//! Checks of the source code itself. `tests/layout.rs` applies [`imports`] to the
//! repository, and `scripts/check-release` applies [`api`] to its libraries.
//!
//! Nothing here depends on the daemon, so this crate builds in seconds.

pub mod api;
pub mod imports;
