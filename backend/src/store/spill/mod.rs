//! The spill: encrypted records on disk.

pub mod batch;
pub mod envelope;
pub mod file;
pub mod segment_reader;
pub mod segments;
