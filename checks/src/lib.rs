//! Checks of the source code itself. `tests/layout.rs` applies them to the repository.
//!
//! Nothing here depends on the daemon, so the checks run even while it does not compile.

pub mod imports;
