//! The workers, each with the parts that it uses.

use std::io;

use super::Store;
use crate::store::pack::deepener::Deepener;
use crate::store::pack::recompressor::Recompressor;
use crate::store::pack::repacker::Repacker;
use crate::store::pack::trainer::Trainer;
use crate::store::spill::mover::SpillMover;
use crate::store::workers::cleaner::Cleaner;
use crate::store::workers::packer::{Packer, Stages};
use crate::store::workers::spiller::Spiller;
use crate::store::workers::team::{CLEANERS, PACKERS, SPILLERS};
use crate::sys::heap;

impl Store {
    /// Starts the background work, on threads that all stores of the process share.
    pub fn start(&mut self) -> io::Result<()> {
        heap::keep_no_large_buffers();
        self.workers.push(PACKERS.join(self.packer())?);
        self.workers.push(CLEANERS.join(self.cleaner())?);
        if let Some(spiller) = self.spiller() {
            self.workers.push(SPILLERS.join(spiller)?);
        }
        Ok(())
    }

    fn repacker(&self) -> Repacker {
        Repacker::new(
            self.index.clone(),
            self.pool.clone(),
            self.dictionaries.clone(),
        )
    }

    pub(in crate::store) fn cleaner(&self) -> Cleaner {
        Cleaner::new(
            self.name.clone(),
            self.index.clone(),
            self.pool.clone(),
            self.waiters.clone(),
            self.signals.clone(),
            self.activity.clone(),
            self.repacker(),
        )
    }

    /// `None` if there is no spill.
    pub(in crate::store) fn spill_mover(&self) -> Option<SpillMover> {
        Some(SpillMover::new(
            self.name.clone(),
            self.index.clone(),
            self.pool.clone(),
            self.spill.clone()?,
            self.activity.clone(),
            self.repacker(),
        ))
    }

    fn spiller(&self) -> Option<Spiller> {
        Some(Spiller::new(
            self.pool.clone(),
            self.waiters.clone(),
            self.signals.clone(),
            self.tuning.clone(),
            self.spill_mover()?,
        ))
    }

    pub(in crate::store) fn packer(&self) -> Packer {
        let trainer = Trainer::new(
            self.name.clone(),
            self.index.clone(),
            self.pool.clone(),
            self.dictionaries.clone(),
            self.activity.clone(),
        );
        let recompressor = Recompressor::new(
            self.index.clone(),
            self.pool.clone(),
            self.waiters.clone(),
            self.activity.clone(),
            self.repacker(),
        );
        let deepener = Deepener::new(
            self.index.clone(),
            self.pool.clone(),
            self.waiters.clone(),
            self.deep_activity.clone(),
            self.repacker(),
        );
        Packer::new(
            self.index.clone(),
            self.pool.clone(),
            self.waiters.clone(),
            self.signals.clone(),
            self.tuning.clone(),
            Stages {
                trainer,
                recompressor,
                deepener,
            },
        )
    }
}
