//! Running each worker on a thread of its own.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;

use super::signals::Signals;
use super::worker::{Next, Worker};
use crate::sys::sched::{self, Priority};

pub struct Threads {
    signals: Arc<Signals>,
    handles: Vec<JoinHandle<()>>,
}

impl Threads {
    pub fn new(signals: Arc<Signals>) -> Self {
        Self {
            signals,
            handles: Vec::new(),
        }
    }

    pub fn spawn(&mut self, name: &str, mut worker: impl Worker + 'static) -> io::Result<()> {
        let signals = Arc::clone(&self.signals);
        let handle = std::thread::Builder::new()
            .name(name.to_owned())
            .spawn(move || {
                sched::lower(Priority::Batch);
                while !signals.is_closing() {
                    if let Next::Wait(timeout) = worker.step() {
                        worker.bell().wait(timeout);
                    }
                }
            })?;
        self.handles.push(handle);
        Ok(())
    }

    /// Waits for each worker's present step, and so for a disk write under way.
    pub fn stop(&mut self) {
        self.signals.close();
        for handle in self.handles.drain(..) {
            // A panic there has been reported already.
            let _ = handle.join();
        }
    }
}
