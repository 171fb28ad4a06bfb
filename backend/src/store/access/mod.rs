//! The ways of a guest's reads and writes through the store.

pub mod paths;
pub mod readers;
