//! The slot table, which says where each page is.

pub mod bitmap;
pub mod fill_words;
pub mod index;
pub mod recent_reads;
pub mod slots;
pub mod usage;
pub mod watch;
