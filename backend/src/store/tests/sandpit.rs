//! Temporary folders for a store under test.

use tempfile::TempDir;

use crate::store::options::{Options, SpillOptions};
use crate::store::units::ByteCount;

/// A place for a store, all in RAM and gone on drop.
pub struct Sandpit {
    pub options: Options,
    pub dir: TempDir,
}

impl Sandpit {
    pub fn new(slots: u32) -> Self {
        let dir =
            TempDir::with_prefix_in("pagepress-test-", "/dev/shm").expect("a temporary folder");
        let options = Options {
            capacity: Some(ByteCount::of_pages(slots.into())),
            spill: Some(SpillOptions::at(dir.path().join("spill"))),
            ..Options::new(
                "test".to_owned(),
                dir.path().join("state"),
                ByteCount(16 << 20),
            )
        };
        Self { options, dir }
    }
}
