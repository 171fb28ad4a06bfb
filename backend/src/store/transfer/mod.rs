//! Copying a store's pages out and in, as the records that they are, while its guest runs.
//!
//! The copy is a series of *batches* of [`frames`]. A peer gets them over its link, and a
//! sealed image keeps them on disk.

mod export;
mod frames;
mod import;

pub use self::export::Export;
pub use self::frames::MAX_BATCH;
#[cfg(any(test, fuzzing))]
pub use self::frames::mend_checksums;
pub use self::import::{Import, ImportError};
