//! A second thread that compresses or decodes for a queue thread while requests are backed up.
//!
//! The queue thread offers it a turn's pages and starts at the first; the assistant starts
//! at the last. It works in buffers of its own, and the queue thread waits for that no
//! longer than a page takes. So nothing depends on when, or whether, it runs. The next
//! turn's writes are offered early, to keep it busy while the guest is told of this one's.
//!
//! It copies a decoded page to the guest only under that page's [`Delivery`], which the
//! queue thread takes back before the request completes or the turn ends.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};

use super::chain::prefetch_page;
use super::store_events::RequestId;
use crate::codec::{PAGE_SIZE, Page, fill_word};
use crate::store::{Encoded, Scratch, Slot, Store};
use crate::sys::heap;

/// The most pages in one offer.
pub const MAX_OFFERS: usize = 16;
/// Two offers can be open, each with half of the trays.
const TRAYS: usize = 2 * MAX_OFFERS;
/// How long the queue thread waits for a page that is being worked on.
const MAX_WAIT: Duration = Duration::from_micros(6);

/// With no work for this long, the assistant gives its buffers back, and its thread ends.
const IDLE_AFTER: Duration = Duration::from_secs(1);

/// One page of one request. No two are alike.
#[derive(Clone, Copy, Eq, PartialEq)]
pub struct PageKey {
    pub queue: usize,
    pub request: RequestId,
    pub slot: Slot,
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Task {
    Compress,
    Deliver,
}

impl Task {
    /// Fewer pages would be done before the assistant was awake.
    fn min_offers(self) -> usize {
        match self {
            Self::Compress => 8,
            Self::Deliver => 12,
        }
    }
}

struct Offer {
    task: Task,
    key: PageKey,
    memory: Arc<GuestMemoryMmap>,
    address: GuestAddress,
}

#[derive(Default)]
struct Job {
    offer: Option<Offer>,
    /// Whose record `encoded` is.
    done: Option<PageKey>,
    encoded: Option<Box<Encoded>>,
}

#[derive(Default)]
enum Delivery {
    #[default]
    Forbidden,
    Wanted(PageKey),
    /// With the time that it took.
    Made(Duration),
}

/// The place of one page in a turn, on cache lines of its own.
#[derive(Default)]
#[repr(C, align(64))]
struct Tray {
    /// Held only to copy a page, so the queue thread may wait for it.
    delivery: Mutex<Delivery>,
    /// The queue thread only ever tries this lock.
    job: Mutex<Job>,
}

impl Tray {
    fn job(&self) -> MutexGuard<'_, Job> {
        self.job.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn delivery(&self) -> MutexGuard<'_, Delivery> {
        self.delivery.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// What the two threads share.
#[derive(Default)]
struct Shared {
    trays: [Tray; TRAYS],
    /// A bit for each tray whose offer nobody has claimed.
    waiting: AtomicU32,
    /// The bits of the later offer.
    later: AtomicU32,
    closed: AtomicBool,
}

pub struct Assistant {
    store: Arc<Store>,
    /// How long it looks for the next turn's pages before it sleeps.
    linger: Duration,
    /// Started with the first offer, and again with the first after a rest.
    started: Option<(Arc<Shared>, JoinHandle<()>)>,
    offered: [Option<PageKey>; TRAYS],
    /// How many of those there are, so that a lone fault need not search them.
    open: usize,
    /// The first tray of the last offer.
    last_tray: usize,
}

impl Assistant {
    pub fn new(store: Arc<Store>, linger: Duration) -> Self {
        Self {
            store,
            linger,
            started: None,
            offered: [None; _],
            open: 0,
            last_tray: 0,
        }
    }

    /// Each page on offer, with its tray.
    fn offers(&self) -> impl Iterator<Item = (usize, PageKey)> {
        let trays = self.offered.iter().enumerate();
        trays
            .filter_map(|(index, key)| Some((index, (*key)?)))
            .take(self.open)
    }

    pub fn has_offers(&self, queue: usize) -> bool {
        self.offers().any(|(_, key)| key.queue == queue)
    }

    /// Offers a turn's pages, in order, if there are enough. A delivery must be
    /// collected or withdrawn before its request ends.
    pub fn offer(
        &mut self,
        task: Task,
        pages: impl Iterator<Item = (PageKey, GuestAddress)> + Clone,
        memory: impl FnOnce() -> Arc<GuestMemoryMmap>,
    ) {
        if pages.clone().nth(task.min_offers() - 1).is_none() {
            return;
        }
        self.start_if_resting();
        self.last_tray = (self.last_tray + MAX_OFFERS) % TRAYS;
        let trays = self.last_tray..self.last_tray + MAX_OFFERS;
        for index in trays.clone() {
            self.offered[index].map(|key| self.collect_delivery(key));
        }
        let Some((shared, thread)) = &self.started else {
            return;
        };
        let (memory, mut bits) = (memory(), 0);
        // The first two are the queue thread's in any case.
        for (index, (key, address)) in trays.zip(pages).skip(2) {
            if self.offers().any(|(_, offered)| offered == key) {
                continue;
            }
            let tray = &shared.trays[index];
            if let Ok(mut job) = tray.job.try_lock() {
                job.offer = Some(Offer {
                    task,
                    key,
                    memory: Arc::clone(&memory),
                    address,
                });
                if task == Task::Deliver {
                    *tray.delivery() = Delivery::Wanted(key);
                }
                (self.offered[index], self.open) = (Some(key), self.open + 1);
                bits |= 1 << index;
            }
        }
        shared.later.store(bits, Release);
        shared.waiting.fetch_or(bits, AcqRel);
        thread.thread().unpark();
    }

    fn start_if_resting(&mut self) {
        let shared = match &self.started {
            Some((_, thread)) if !thread.is_finished() => return,
            Some((shared, _)) => Arc::clone(shared),
            None => Arc::default(),
        };
        let (store, theirs, linger) = (Arc::clone(&self.store), Arc::clone(&shared), self.linger);
        // Operators know the thread by this name.
        let thread = thread::Builder::new()
            .name("assistant".to_owned())
            .spawn(move || theirs.work(&store, linger));
        if let Ok(thread) = thread {
            self.started = Some((shared, thread));
        }
    }

    /// Hands the page's record to `work`, if the assistant has made it. If not, the
    /// offer is withdrawn.
    pub fn collect<T>(&mut self, key: PageKey, work: impl FnOnce(&Encoded) -> T) -> Option<T> {
        let (_, job) = self.take_back(key)?;
        job.filter(|job| job.done == Some(key))?
            .encoded
            .as_deref()
            .map(work)
    }

    /// How long the page took, if the assistant has given it to the guest. If not, it
    /// never will.
    pub fn collect_delivery(&mut self, key: PageKey) -> Option<Duration> {
        let (tray, _job) = self.take_back(key)?;
        match std::mem::take(&mut *tray.delivery()) {
            Delivery::Made(took) => Some(took),
            _ => None,
        }
    }

    /// Ends the offers that `is_over` picks.
    pub fn withdraw(&mut self, is_over: impl Fn(&PageKey) -> bool) {
        loop {
            let Some((_, key)) = self.offers().find(|(_, key)| is_over(key)) else {
                return;
            };
            self.collect_delivery(key);
        }
    }

    /// Ends an offer. There is no job if the assistant is still at it.
    fn take_back(&mut self, key: PageKey) -> Option<(&Tray, Option<MutexGuard<'_, Job>>)> {
        let (shared, _) = self.started.as_ref()?;
        let (index, _) = self.offers().find(|&(_, offered)| offered == key)?;
        (self.offered[index], self.open) = (None, self.open - 1);
        let (tray, is_claimed) = (&shared.trays[index], !shared.claim(index));
        let mut deadline = None;
        loop {
            if let Ok(mut job) = tray.job.try_lock() {
                // It would keep memory mapped that the guest has unplugged.
                job.offer = None;
                return Some((tray, Some(job)));
            } else if !is_claimed
                || Instant::now() > *deadline.get_or_insert_with(|| Instant::now() + MAX_WAIT)
            {
                return Some((tray, None));
            }
            std::hint::spin_loop();
        }
    }
}

impl Drop for Assistant {
    fn drop(&mut self) {
        if let Some((shared, thread)) = &self.started {
            shared.closed.store(true, Release);
            thread.thread().unpark();
        }
    }
}

impl Shared {
    /// Returns whether the offer was still waiting.
    fn claim(&self, index: usize) -> bool {
        let is_set = |bits: u32| bits >> index & 1 == 1;
        is_set(self.waiting.load(Acquire)) && is_set(self.waiting.fetch_and(!(1 << index), AcqRel))
    }

    fn work(&self, store: &Store, linger: Duration) {
        self.work_until_idle(store, linger);
        for tray in &self.trays {
            tray.job().encoded = None;
        }
        heap::return_freed_memory();
    }

    fn work_until_idle(&self, store: &Store, linger: Duration) {
        let (mut scratch, mut page) = (Box::<Scratch>::default(), Box::new([0; PAGE_SIZE]));
        let mut busy_at = Instant::now();
        while !self.closed.load(Acquire) {
            if let Some(index) = self.next() {
                self.serve(index, store, &mut scratch, &mut page);
                busy_at = Instant::now();
                continue;
            }
            match busy_at.elapsed() {
                idle if idle < linger => thread::yield_now(),
                idle if idle < IDLE_AFTER => thread::park_timeout(IDLE_AFTER),
                _ => return,
            }
        }
    }

    /// The last tray that waits, of the earlier offer if there is one.
    fn next(&self) -> Option<usize> {
        let waiting = self.waiting.load(Acquire);
        let earlier = waiting & !self.later.load(Acquire);
        earlier
            .checked_ilog2()
            .or(waiting.checked_ilog2())
            .map(|index| index as usize)
    }

    fn serve(&self, index: usize, store: &Store, scratch: &mut Scratch, page: &mut Page) {
        let tray = &self.trays[index];
        let mut job = tray.job();
        let Some(Offer {
            task,
            key,
            memory,
            address,
        }) = job.offer.take_if(|_| self.claim(index))
        else {
            return;
        };
        match task {
            Task::Compress => {
                if memory.read_slice(page, address).is_ok() && fill_word(page).is_none() {
                    store.encode(key.slot, page, scratch, job.encoded.get_or_insert_default());
                    job.done = Some(key);
                }
            }
            Task::Deliver => {
                let began = Instant::now();
                prefetch_page(&memory, address);
                if store.peek(key.slot, page, scratch) {
                    let mut delivery = tray.delivery();
                    if matches!(*delivery, Delivery::Wanted(wanted) if wanted == key)
                        && memory.write_slice(page, address).is_ok()
                    {
                        *delivery = Delivery::Made(began.elapsed());
                    }
                }
            }
        }
    }
}
