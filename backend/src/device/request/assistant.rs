//! A second thread that compresses for a queue thread while writes are backed up.
//!
//! The queue thread offers it a turn's pages and starts at the first; the assistant
//! starts at the last. It only reads guest memory and fills buffers of its own, and the
//! queue thread waits for it no longer than a page takes. So nothing depends on when,
//! or whether, it runs.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Mutex};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};

use super::store_events::RequestId;
use crate::codec::{PAGE_SIZE, fill_word};
use crate::store::{Encoded, Scratch, Slot, Store};

/// The most pages on offer at once.
pub const MAX_OFFERS: usize = 16;
/// Fewer would be done before the assistant was awake.
const MIN_OFFERS: usize = 8;
/// How long the queue thread waits for a page that is being compressed.
const MAX_WAIT: Duration = Duration::from_micros(5);

/// One page of one request. No two are alike.
#[derive(Clone, Copy, Eq, PartialEq)]
pub struct PageKey {
    pub queue: usize,
    pub request: RequestId,
    pub slot: Slot,
}

#[derive(Default)]
struct Job {
    offer: Option<(PageKey, Arc<GuestMemoryMmap>, GuestAddress)>,
    /// Whose record `encoded` is.
    done: Option<PageKey>,
    encoded: Encoded,
}

/// What the two threads share.
#[derive(Default)]
struct Shared {
    /// The queue thread only ever tries these locks.
    jobs: [Mutex<Job>; MAX_OFFERS],
    /// A bit for each job whose offer nobody has claimed.
    waiting: AtomicU32,
    closed: AtomicBool,
}

pub struct Assistant {
    store: Arc<Store>,
    /// How long it looks for the next turn's pages before it sleeps.
    linger: Duration,
    /// Started with the first offer.
    started: Option<(Arc<Shared>, Thread)>,
    offered: [Option<PageKey>; MAX_OFFERS],
}

impl Assistant {
    pub fn new(store: Arc<Store>, linger: Duration) -> Self {
        Self {
            store,
            linger,
            started: None,
            offered: [None; MAX_OFFERS],
        }
    }

    /// Offers the pages that are about to be written, in order, if there are enough.
    pub fn offer(
        &mut self,
        pages: impl Iterator<Item = (PageKey, GuestAddress)> + Clone,
        memory: impl FnOnce() -> Arc<GuestMemoryMmap>,
    ) {
        if pages.clone().nth(MIN_OFFERS - 1).is_none() {
            return;
        }
        if self.started.is_none() {
            let shared = Arc::<Shared>::default();
            let (store, theirs, linger) =
                (Arc::clone(&self.store), Arc::clone(&shared), self.linger);
            // Operators know the thread by this name.
            let thread = thread::Builder::new()
                .name("assistant".to_owned())
                .spawn(move || theirs.work(&store, linger));
            self.started = thread.ok().map(|thread| (shared, thread.thread().clone()));
        }
        let Some((shared, thread)) = &self.started else {
            return;
        };
        let (memory, mut bits) = (memory(), 0);
        // The first two are the queue thread's in any case.
        for (index, (key, address)) in pages.take(MAX_OFFERS).enumerate().skip(2) {
            if let Ok(mut job) = shared.jobs[index].try_lock() {
                job.offer = Some((key, Arc::clone(&memory), address));
                self.offered[index] = Some(key);
                bits |= 1 << index;
            }
        }
        shared.waiting.fetch_or(bits, AcqRel);
        thread.unpark();
    }

    /// Hands the page's record to `work`, if the assistant has made it. If not, the
    /// offer is withdrawn.
    pub fn collect<T>(&mut self, key: PageKey, work: impl FnOnce(&Encoded) -> T) -> Option<T> {
        let (shared, _) = self.started.as_ref()?;
        let index = self
            .offered
            .iter()
            .position(|&offered| offered == Some(key))?;
        self.offered[index] = None;
        let is_claimed = !shared.claim(index);
        let mut deadline = None;
        loop {
            if let Ok(mut job) = shared.jobs[index].try_lock() {
                // It would keep memory mapped that the guest has unplugged.
                job.offer = None;
                return (job.done == Some(key)).then(|| work(&job.encoded));
            } else if !is_claimed
                || Instant::now() > *deadline.get_or_insert_with(|| Instant::now() + MAX_WAIT)
            {
                return None;
            }
            std::hint::spin_loop();
        }
    }
}

impl Drop for Assistant {
    fn drop(&mut self) {
        if let Some((shared, thread)) = &self.started {
            shared.closed.store(true, Release);
            thread.unpark();
        }
    }
}

impl Shared {
    /// Returns whether the offer was still waiting.
    fn claim(&self, index: usize) -> bool {
        self.waiting.fetch_and(!(1 << index), AcqRel) >> index & 1 == 1
    }

    fn work(&self, store: &Store, linger: Duration) {
        let (mut scratch, mut page) = (Box::<Scratch>::default(), Box::new([0; PAGE_SIZE]));
        let mut busy_at = Instant::now();
        while !self.closed.load(Acquire) {
            match self.waiting.load(Acquire).checked_ilog2() {
                None if busy_at.elapsed() < linger => {
                    thread::yield_now();
                    continue;
                }
                None => thread::park(),
                Some(last) => {
                    let Ok(mut job) = self.jobs[last as usize].lock() else {
                        return;
                    };
                    if self.claim(last as usize)
                        && let Some((key, memory, address)) = job.offer.take()
                        && memory.read_slice(&mut page[..], address).is_ok()
                        && fill_word(&page).is_none()
                    {
                        store.encode(key.slot, &page, &mut scratch, &mut job.encoded);
                        job.done = Some(key);
                    }
                }
            }
            busy_at = Instant::now();
        }
    }
}
