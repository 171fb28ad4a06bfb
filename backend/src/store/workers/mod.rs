//! The background work on a store. Each worker holds only the parts that it uses, and
//! works a step at a time.

pub mod cleaner;
mod deep_queue;
pub mod packer;
mod rota;
pub mod signals;
pub mod spiller;
pub mod team;
pub mod worker;
