//! Recompression: dictionaries, and making and decoding the records that use them.

pub mod decoder;
pub mod dictionaries;
pub mod recompressor;
pub mod repacker;
pub mod trainer;
