//! The background work on a store.

pub mod cleaner;
pub mod packer;
pub mod signals;
pub mod spiller;
