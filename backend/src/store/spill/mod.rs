//! The spill: encrypted records on disk.

mod batch;
pub mod envelope;
pub mod file;
pub mod mover;
pub mod segment_reader;
pub mod segments;
mod space;
