//! The store through its own interface, with its background threads running.

mod model;
mod releases;
mod sizing;
mod support;
