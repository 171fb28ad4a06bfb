//! Front ends that need no VM, and the pages that they send.

mod libblkio;
pub mod pages;
pub mod raw;
pub mod stand_in;

pub use libblkio::*;
