//! The pool: zones of RAM, their limit, and the writes that wait for room in them.

pub mod fruitless;
mod limit;
pub mod live_records;
pub mod shortlist;
pub mod waiters;
pub mod watermarks;
pub mod zone_state;
pub mod zones;
