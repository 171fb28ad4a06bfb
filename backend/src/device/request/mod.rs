//! One request: copied out of guest memory, checked, and carried out against the store.

pub mod assistant;
mod cached;
mod chain;
pub mod context;
pub mod execute;
mod parse;
pub mod store_events;
