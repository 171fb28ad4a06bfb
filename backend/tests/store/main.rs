//! The store through its own interface, with its background threads running.

mod fixture;
mod model;
mod sizing;
