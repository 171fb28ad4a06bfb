//! Looking at a stopped store.

use std::fs::File;
use std::path::{Path, PathBuf};

use super::access::scratch::FetchMemory;
use super::api::Store;
use super::error::{Error, OpenError};
use super::format::state_dir::{CACHE_FOLDER, Mode, StateDir};
use super::options::{Options, SpillOptions};
use super::table::usage::Usage;
use super::units::{ByteCount, MIN_TIER_SIZE, Slot};
use crate::sys::files;

pub struct Findings {
    pub usage: Usage,
    /// The slots that would give I/O errors, in order.
    pub bad: Vec<(Slot, Error)>,
    /// The guest was resumed on this store after its own was lost.
    pub lost: bool,
}

/// Decodes every page, and writes to no file. `spill` overrides the recorded path.
pub fn check(state_dir: &Path, spill: Option<PathBuf>) -> Result<Findings, OpenError> {
    let dir = StateDir::lock(state_dir, Mode::Inspect)?;
    let header = dir.read_header()?.ok_or(dir.bad("it holds no store"))?;
    let spill = spill.or(Some(header.spill).filter(|path| path.exists()));
    let options = Options {
        spill: spill.map(SpillOptions::at),
        ..Options::new(
            state_dir.display().to_string(),
            state_dir.to_owned(),
            MIN_TIER_SIZE,
        )
    };
    let store = Store::open_in(dir, &options)?;
    let mut memory = FetchMemory::default();
    let bad = (store.index.table().entries())
        .filter_map(|(slot, _)| Some((slot, store.fetches.fetch(slot, &mut memory).err()?)))
        .collect();
    Ok(Findings {
        usage: store.index.table().usage(),
        bad,
        lost: header.tenancy.lost,
    })
}

/// The RAM that a store holds, if there is one in RAM there and no daemon has it open.
pub(crate) fn unserved_bytes(state_dir: &Path) -> Option<ByteCount> {
    let dir = StateDir::lock(state_dir, Mode::Inspect).ok()?;
    dir.read_header().ok()??;
    ram_bytes(state_dir)
}

/// What the files in a folder hold, if it is in RAM.
pub(crate) fn ram_bytes(folder: &Path) -> Option<ByteCount> {
    File::open(folder).ok().filter(files::is_in_ram)?;
    let statuses = folder
        .read_dir()
        .ok()?
        .flatten()
        .flat_map(|file| file.metadata());
    let own: u64 = statuses.map(|status| files::allocated_of(&status)).sum();
    let cache = folder.join(CACHE_FOLDER);
    let cached = (!cache.is_symlink()).then(|| ram_bytes(&cache)).flatten();
    Some(ByteCount(own + cached.unwrap_or_default().0))
}
