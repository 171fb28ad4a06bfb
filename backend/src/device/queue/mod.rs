//! The virtqueues, and the threads that serve them.

pub mod crew;
pub mod handler;
pub mod marker;
mod polling;
pub mod ring;
pub mod set;
mod stamps;
mod worker;
