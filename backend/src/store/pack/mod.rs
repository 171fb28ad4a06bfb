//! Recompression: dictionaries, and making and decoding the records that use them.

pub mod decoder;
pub mod deepener;
pub mod dictionaries;
pub mod recompressor;
pub mod repacker;
mod staged;
pub mod trainer;
