//! The store as the other layers see it. It owns the parts, and hands them out.

mod dropping;
mod pages;
mod steering;
mod workers;

use std::io;
use std::sync::Arc;

use super::access::fetch::FetchPath;
use super::access::read::ReadPath;
use super::access::readers::Readers;
use super::access::write::WritePath;
use super::activity::{Activity, DeepActivity};
use super::error::{OpenError, failed_to};
use super::format::header::Tenancy;
use super::format::header_file::HeaderFile;
use super::format::label::LABEL_SIZE;
use super::format::state_dir::{Mode, StateDir};
use super::growth;
use super::lineage::{Generation, Lineage, Proof};
use super::options::Options;
use super::pack::dictionaries::Dictionaries;
use super::pool::waiters::Waiters;
use super::pool::zones::Pool;
use super::recovery::{self, Recovered};
use super::sampling::Sampling;
use super::spill::segments::Spill;
use super::stats::Stats;
use super::table::index::Index;
use super::tuning::Tuning;
use super::units::{ByteCount, Slot};
use super::workers::signals::Signals;
use super::workers::team::Membership;
use crate::sys::secret::random;

/// Slots passed to its methods must be below [`Store::slots`].
pub struct Store {
    // The fields that are not private are for `check`, `transfer` and the tests.
    name: String,
    workers: Vec<Membership>,
    readers: Arc<Readers>,
    reads: ReadPath,
    pub(super) writes: WritePath,
    pub(super) fetches: Arc<FetchPath>,
    pub(super) index: Arc<Index>,
    pub(super) pool: Arc<Pool>,
    pub(super) spill: Option<Arc<Spill>>,
    pub(super) dictionaries: Arc<Dictionaries>,
    waiters: Arc<Waiters>,
    pub(super) signals: Arc<Signals>,
    tuning: Arc<Tuning>,
    sampling: Arc<Sampling>,
    pub(super) activity: Arc<Activity>,
    deep_activity: Arc<DeepActivity>,
    pub(crate) lineage: Arc<Lineage>,
    /// Last, so that the state directory is unlocked after its files are closed.
    header: Arc<HeaderFile>,
}

impl Store {
    /// Opens the state, or makes a new one. Call [`Self::start`] before writing.
    pub fn open(options: &Options) -> Result<Self, OpenError> {
        Self::open_in(StateDir::lock(&options.state_dir, Mode::Serve)?, options)
    }

    /// The same, but a state that is smaller than `options` say is raised to that.
    pub(crate) fn open_growing(options: &Options) -> Result<Self, OpenError> {
        let dir = StateDir::lock(&options.state_dir, Mode::Serve)?;
        growth::while_closed(&dir, options.capacity.unwrap_or_default())?;
        Self::open_in(dir, options)
    }

    pub(super) fn open_in(dir: StateDir, options: &Options) -> Result<Self, OpenError> {
        let seed = random().map_err(failed_to("set up the state in", &options.state_dir))?;
        let Recovered {
            index,
            pool,
            spill,
            dictionaries,
            lineage,
            header,
        } = recovery::open(dir, options)?;
        let signals = Arc::new(Signals::new(pool.changed.clone()));
        let tuning = Arc::new(Tuning::new(options.recompression));
        let sampling = Arc::new(Sampling::new(u64::from_le_bytes(seed)));
        let activity = Arc::new(Activity::default());
        let reads = ReadPath::new(
            index.clone(),
            pool.clone(),
            dictionaries.clone(),
            sampling.clone(),
            header.clone(),
        );
        let writes = WritePath::new(
            options.codec,
            index.clone(),
            pool.clone(),
            spill.clone(),
            sampling.clone(),
            reads.clone(),
        );
        let fetches = FetchPath::new(
            options.name.clone(),
            index.clone(),
            spill.clone(),
            tuning.clone(),
            activity.clone(),
            writes.clone(),
            reads.clone(),
        );
        Ok(Self {
            name: options.name.clone(),
            workers: Vec::new(),
            readers: Arc::default(),
            fetches: Arc::new(fetches),
            waiters: Arc::new(Waiters::new(spill.is_some())),
            reads,
            writes,
            index,
            pool,
            spill,
            dictionaries,
            signals,
            tuning,
            sampling,
            activity,
            deep_activity: Arc::default(),
            lineage,
            header,
        })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn slots(&self) -> u32 {
        self.index.table().slots()
    }

    pub fn capacity(&self) -> ByteCount {
        ByteCount::of_pages(self.slots().into())
    }

    /// The most that [`Self::grow`] can give it.
    pub(crate) fn ceiling(&self) -> ByteCount {
        ByteCount::of_pages(self.index.table().ceiling().into())
    }

    pub(crate) fn has_grown(&self) -> bool {
        self.header.has_grown()
    }

    /// Raises the capacity while requests go on. For one thread at a time.
    pub(crate) fn grow(&self, size: ByteCount) -> io::Result<()> {
        let (table, slots) = (self.index.table(), growth::slots_in(size));
        table.make_room(slots)?;
        self.pool.grow(growth::zones_for(slots))?;
        if let Some(spill) = &self.spill {
            spill.allocator.grow(growth::zones_for(slots));
        }
        self.header.grow(slots)?;
        table.grow(slots);
        Ok(())
    }

    /// Whether nothing has read, written or moved a page for a second or two.
    pub(crate) fn is_asleep(&self) -> bool {
        self.signals.is_asleep()
    }

    /// As [`Tenancy::lost`], without a lock.
    pub fn is_lost(&self) -> bool {
        self.header.is_lost()
    }

    pub fn tenancy(&self) -> Tenancy {
        self.header.tenancy()
    }

    pub fn set_tenancy(&self, tenancy: Tenancy) -> io::Result<()> {
        self.header.set_tenancy(tenancy)
    }

    /// Whether the guest's balloon is ours to empty, even if an earlier process filled it.
    pub(crate) fn is_squeezed(&self) -> bool {
        self.header.is_squeezed()
    }

    pub(crate) fn set_squeezed(&self, is_squeezed: bool) {
        if let Err(error) = self.header.set_squeezed(is_squeezed) {
            log::warn!(
                "{}: cannot note the balloon's state for a restart: {error}",
                self.name
            );
        }
    }

    /// Frees every page and forgets the owner. A new key makes what is still on the
    /// disk unreadable. Nothing may be written meanwhile.
    pub fn wipe(&self) -> io::Result<()> {
        self.empty()?;
        self.lineage.clear(false);
        self.set_tenancy(Tenancy::default())
    }

    /// The header gets the new key at the next [`Self::set_tenancy`].
    pub(super) fn empty(&self) -> io::Result<()> {
        // What a crash leaves of the pages is then nobody's.
        self.lineage.clear(true);
        // A peer that has a whole copy must not hear of these frees.
        self.signals.wipes.add(1);
        self.free(0..self.slots());
        self.index.erase_unused_words();
        self.signals.wipes.add(1);
        let key = random()?;
        self.header.set_key(key);
        if let Some(spill) = &self.spill {
            spill.set_key(&key);
        }
        self.signals.ring_all();
        Ok(())
    }

    /// Makes the pages those that the guest with this proof left. The ones that have changed
    /// since give errors. `None` if they never were its own. No request may be under way.
    pub(crate) fn adopt(&self, proof: &Proof) -> Option<Generation> {
        let spoil = |slot: u32| slot >= self.slots() || self.writes.spoil(Slot(slot)).is_ok();
        self.lineage.adopt(proof, spoil)
    }

    pub fn activity(&self) -> &Activity {
        &self.activity
    }

    pub fn deep_activity(&self) -> &DeepActivity {
        &self.deep_activity
    }

    pub fn stats(&self) -> Stats {
        let (table, spill) = (self.index.table(), self.spill.as_deref());
        Stats {
            usage: table.usage(),
            dictionaries: self.dictionaries.all().count(),
            zones: self.pool.allocator.taken(),
            pool_bytes: ByteCount(
                LABEL_SIZE as u64
                    + table.allocated()
                    + self.pool.allocated()
                    + self.dictionaries.allocated()
                    + self.lineage.allocated()
                    + spill.map_or(0, Spill::allocated),
            ),
            spill_is_failing: self.spill_is_failing(),
            pool_limit: ByteCount::of_zones(self.pool.limit.allowed()),
            spill_bytes: ByteCount::of_zones(spill.map_or(0, |spill| spill.allocator.taken())),
        }
    }
}

impl Drop for Store {
    /// Waits for the workers' present steps, and so for a disk write under way.
    fn drop(&mut self) {
        self.signals.close();
        self.workers.clear();
    }
}
