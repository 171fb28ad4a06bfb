//! The parts of a store, as the queue threads and the background threads share them.

use std::sync::Arc;

use super::activity::Activity;
use super::format::header_file::HeaderFile;
use super::pack::dictionaries::Dictionaries;
use super::pool::waiters::Waiters;
use super::pool::zones::Pool;
use super::sampling::Sampling;
use super::spill::segments::Spill;
use super::table::index::Index;
use super::tuning::Tuning;
use super::workers::signals::Signals;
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
