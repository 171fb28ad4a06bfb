//! Threads that wait for the disk, so that the queue threads need not.
//!
//! They start when spilled pages are asked for and end when none are. Plain reads
//! on threads work under any seccomp policy and on any kernel; io_uring does neither.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::fetch::FetchPath;
use super::fetched::Fetched;
use super::scratch::{FetchMemory, SharedScratches};
use crate::store::error::Error;
use crate::store::units::Slot;
use crate::sys::sync::{Condvar, Mutex};

/// The depth at which one VM reads its spill.
const MAX_THREADS: usize = 16;
const LINGER: Duration = Duration::from_secs(2);

pub type Callback = Box<dyn FnOnce(Result<Box<Fetched>, Error>) + Send>;

/// The thread that asks allocates the page, since it frees it. Otherwise each of these
/// threads would keep a heap as large as all the pages under way.
type Job = (Slot, Box<Fetched>, Callback);

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    threads: usize,
    idle: usize,
    /// They go with the last thread.
    scratches: Weak<SharedScratches>,
}

#[derive(Default)]
pub struct Readers {
    state: Mutex<State>,
    queued: Condvar,
}

impl Readers {
    pub fn submit(self: &Arc<Self>, path: &Arc<FetchPath>, slot: Slot, done: Callback) {
        let job = (slot, Fetched::blank(), done);
        let mut state = self.state.lock();
        state.jobs.push_back(job);
        if state.jobs.len() > state.idle && state.threads < MAX_THREADS {
            // An idle thread must not keep the store open.
            let (readers, weak) = (Arc::clone(self), Arc::downgrade(path));
            let shared = state.scratches.upgrade().unwrap_or_default();
            state.scratches = Arc::downgrade(&shared);
            let thread = std::thread::Builder::new()
                .name("fetch".to_owned())
                .spawn(move || {
                    let mut memory = FetchMemory { disk: None, shared };
                    while let Some((slot, blank, done)) = readers.next_job() {
                        done(
                            weak.upgrade()
                                .ok_or(Error::SpillFailed)
                                .and_then(|path| path.fault_in(slot, blank, &mut memory)),
                        );
                    }
                });
            match thread {
                Ok(_) => state.threads += 1,
                Err(error) if state.threads == 0 => {
                    log::error!(
                        "{}: cannot start a thread, so a queue waits for the disk: {error}",
                        path.name()
                    );
                    let jobs = std::mem::take(&mut state.jobs);
                    drop(state);
                    for (slot, blank, done) in jobs {
                        done(path.fault_in(slot, blank, &mut FetchMemory::default()));
                    }
                    return;
                }
                Err(_) => {}
            }
        }
        drop(state);
        self.queued.notify_one();
    }

    fn next_job(&self) -> Option<Job> {
        let mut state = self.state.lock();
        state.idle += 1;
        state = self
            .queued
            .wait_while(state, LINGER, |state| state.jobs.is_empty());
        state.idle -= 1;
        let job = state.jobs.pop_front();
        state.threads -= usize::from(job.is_none());
        job
    }
}
