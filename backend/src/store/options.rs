//! What a store is opened with.

use std::path::PathBuf;
use std::time::Duration;

use super::units::{ByteCount, MAX_TIER_SIZE};
use crate::codec::Cascade;

/// Long enough to spare the pages of what runs every minute or two.
pub const DEFAULT_DEEP_AFTER: Duration = Duration::from_secs(300);

#[derive(Clone, Debug, PartialEq)]
pub struct Options {
    /// Names the VM in logs.
    pub name: String,
    pub state_dir: PathBuf,
    /// A whole number of pages. `None` takes that of an existing state, or the default.
    pub capacity: Option<ByteCount>,
    pub pool_max: ByteCount,
    pub codec: Cascade,
    pub recompression: Recompression,
    pub spill: Option<SpillOptions>,
}

impl Options {
    pub const DEFAULT_CAPACITY: ByteCount = ByteCount(4 << 30);

    /// The defaults, and no spill.
    pub fn new(name: String, state_dir: PathBuf, pool_max: ByteCount) -> Self {
        Self {
            name,
            state_dir,
            capacity: None,
            pool_max,
            codec: Cascade::default(),
            recompression: Recompression::default(),
            spill: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct SpillOptions {
    pub path: PathBuf,
    pub max: ByteCount,
    /// Destroy what `path` holds, if it is not this store's spill.
    pub overwrite: bool,
}

impl SpillOptions {
    pub fn at(path: PathBuf) -> Self {
        Self {
            path,
            max: MAX_TIER_SIZE,
            overwrite: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Recompression {
    /// The age at which pages are packed; `None` for never, even near the cap.
    pub after: Option<Duration>,
    /// The share of one core that packing may take: over 0, and at most 1.
    pub cpu: f64,
}

impl Default for Recompression {
    fn default() -> Self {
        Self {
            after: Some(Duration::from_secs(60)),
            cpu: 0.25,
        }
    }
}
