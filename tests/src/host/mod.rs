//! The machine that the tests run on: its programs, the cache of fetched ones, and waiting.

pub mod built;
pub mod cache;
pub mod command;
pub mod server;
pub mod wait;
