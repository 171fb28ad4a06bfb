//! The parts of a store, as the queue threads and the background threads share them.

use std::sync::Arc;

use super::activity::Activity;
use super::format::header_file::HeaderFile;
use super::pack::dictionaries::Dictionaries;
use super::pack::recompressor::Recompressor;
use super::pack::repacker::Repacker;
use super::pack::trainer::Trainer;
use super::pool::waiters::Waiters;
use super::pool::zones::Pool;
use super::sampling::Sampling;
use super::spill::mover::SpillMover;
use super::spill::segments::Spill;
use super::table::index::Index;
use super::tuning::Tuning;
use super::workers::cleaner::Cleaner;
use super::workers::packer::Packer;
use super::workers::signals::Signals;
use super::workers::spiller::Spiller;
use crate::codec::Cascade;

pub struct Shared {
    pub name: String,
    pub codec: Cascade,
    pub index: Arc<Index>,
    pub pool: Arc<Pool>,
    pub spill: Option<Arc<Spill>>,
    pub dictionaries: Arc<Dictionaries>,
    pub waiters: Arc<Waiters>,
    pub signals: Arc<Signals>,
    pub tuning: Arc<Tuning>,
    pub activity: Arc<Activity>,
    pub sampling: Arc<Sampling>,
    pub header: Arc<HeaderFile>,
}

impl Shared {
    fn repacker(&self) -> Repacker {
        Repacker::new(self.index.clone(), self.dictionaries.clone())
    }

    pub fn cleaner(&self) -> Cleaner {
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
    pub fn spill_mover(&self) -> Option<SpillMover> {
        Some(SpillMover::new(
            self.name.clone(),
            self.index.clone(),
            self.pool.clone(),
            self.spill.clone()?,
            self.activity.clone(),
            self.repacker(),
        ))
    }

    pub fn spiller(&self) -> Option<Spiller> {
        Some(Spiller::new(
            self.pool.clone(),
            self.waiters.clone(),
            self.signals.clone(),
            self.tuning.clone(),
            self.spill_mover()?,
        ))
    }

    pub fn packer(&self) -> Packer {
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
        Packer::new(
            self.index.clone(),
            self.pool.clone(),
            self.waiters.clone(),
            self.signals.clone(),
            self.tuning.clone(),
            trainer,
            recompressor,
        )
    }
}
