//! The spill's disk space: taking segments, freeing them, and living with a full disk.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::batch::Batch;
use super::segments::Spill;
use crate::store::activity::Activity;
use crate::store::allocator::runs;
use crate::store::error::Error;
use crate::store::units::{ZONE_SIZE, ZoneId};

/// Freed segments that may keep their disk space for reuse while spilling goes on.
const MAX_UNRETURNED: usize = 64;

/// There is one for each spill, and the spiller has it.
pub struct Space {
    name: String,
    spill: Arc<Spill>,
    activity: Arc<Activity>,
    wrote_at: Instant,
    /// Whether the file has its ballast; `None` if that is not known.
    ballast: Option<bool>,
    disk_full: bool,
    /// Free segments that still hold disk space.
    unreturned: BTreeSet<ZoneId>,
    /// Segments with live records that cannot be read, and so cannot be cleaned.
    stuck: BTreeSet<ZoneId>,
}

impl Space {
    pub fn new(name: String, spill: Arc<Spill>, activity: Arc<Activity>) -> Self {
        Self {
            name,
            spill,
            activity,
            wrote_at: Instant::now(),
            ballast: None,
            disk_full: false,
            unreturned: BTreeSet::new(),
            stuck: BTreeSet::new(),
        }
    }

    /// Whether the spill is at its cap, but for the one segment kept back to clean into.
    pub fn is_at_cap(&self) -> bool {
        let allocator = &self.spill.allocator;
        allocator.taken() + 1 >= self.spill.max.min(allocator.capacity())
    }

    /// Whether the last write found the filesystem full.
    pub fn disk_is_full(&self) -> bool {
        self.disk_full
    }

    pub fn since_last_write(&self) -> Duration {
        self.wrote_at.elapsed()
    }

    pub fn is_movable(&self, segment: ZoneId) -> bool {
        self.spill.generation(segment).is_some() && !self.stuck.contains(&segment)
    }

    /// Takes note that every readable record has left `segment`, so that it is not
    /// tried again for the rest. Returns whether it is empty.
    pub fn note_drained(&mut self, segment: ZoneId) -> bool {
        let is_empty = self.spill.allocator.live(segment) == 0;
        if !is_empty {
            self.stuck.insert(segment);
        }
        is_empty
    }

    /// Writes records from the pool, which must leave room on the disk for the ballast.
    pub fn write_spilled(&mut self, batch: Batch<'_>) -> Result<(), Error> {
        self.take_ballast()?;
        self.write(batch)
    }

    /// Writes records from other segments, which may use the ballast's room.
    pub fn write_cleaned(&mut self, batch: Batch<'_>) -> Result<(), Error> {
        if self.disk_full {
            self.return_free_segments();
            self.drop_ballast();
        }
        self.write(batch)
    }

    fn write(&mut self, batch: Batch<'_>) -> Result<(), Error> {
        let segment = self
            .spill
            .allocator
            .take(self.spill.max)
            .ok_or(Error::SpillFull)?;
        self.unreturned.remove(&segment);
        self.wrote_at = Instant::now();
        if let Err(error) = batch.commit(segment) {
            self.spill.free(segment);
            self.unreturned.insert(segment);
            self.return_free_segments();
            return Err(self.failed("write", &error));
        }
        self.activity.spill_written_bytes.add(ZONE_SIZE as u64);
        Ok(())
    }

    pub fn free_emptied(&mut self) {
        for segment in self.spill.allocator.take_emptied() {
            if self.spill.generation(segment).is_some() && self.spill.allocator.live(segment) == 0 {
                self.spill.free(segment);
                self.stuck.remove(&segment);
                self.unreturned.insert(segment);
            }
        }
        if self.unreturned.len() > MAX_UNRETURNED {
            self.return_free_segments();
        }
    }

    /// Gives the filesystem back all the space that holds nothing.
    pub fn shrink(&mut self) {
        self.return_free_segments();
        if self.spill.allocator.taken() == 0 {
            self.drop_ballast();
        }
    }

    fn return_free_segments(&mut self) {
        let segments: Vec<ZoneId> = std::mem::take(&mut self.unreturned).into_iter().collect();
        for run in runs(&segments) {
            self.spill.file.release(run);
        }
    }

    fn take_ballast(&mut self) -> Result<(), Error> {
        if self.ballast != Some(true) {
            self.return_free_segments();
            self.spill
                .file
                .take_ballast()
                .map_err(|error| self.failed("write", &error))?;
        }
        (self.ballast, self.disk_full) = (Some(true), false);
        Ok(())
    }

    fn drop_ballast(&mut self) {
        if self.ballast.replace(false) != Some(false) {
            self.spill.file.drop_ballast();
        }
    }

    /// Counts and logs an I/O error, and says what it means for the guest's writes.
    pub fn failed(&mut self, action: &str, error: &io::Error) -> Error {
        self.activity.spill_errors.add(1);
        log::error!("{}: cannot {action} the spill: {error}", self.name);
        match error.kind() {
            io::ErrorKind::StorageFull
            | io::ErrorKind::QuotaExceeded
            | io::ErrorKind::FileTooLarge => {
                self.disk_full = true;
                Error::SpillFull
            }
            _ => Error::SpillFailed,
        }
    }
}
