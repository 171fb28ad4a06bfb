//! The store through its own interface, with its background threads running.

mod allocation;
mod deep;
mod model;
mod packing;
mod releases;
mod sizing;
mod support;
#[path = "../../src/codec/test_pages.rs"]
mod test_pages;
