//! The ways of a guest's reads and writes through the store.

pub mod fetch;
pub mod fetched;
pub mod read;
pub mod readers;
pub mod scratch;
pub mod write;
