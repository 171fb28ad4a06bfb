//! The background work on a store. Each worker holds only the parts that it uses, and
//! works a step at a time.

pub mod cleaner;
mod deep_queue;
pub mod packer;
pub mod signals;
pub mod spiller;
pub mod threads;
pub mod worker;
