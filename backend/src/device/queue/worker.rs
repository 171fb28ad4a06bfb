//! What a queue thread does: it takes turns among its queues, polls briefly, then sleeps.

use std::time::{Duration, Instant};

use super::polling::PollWindow;
use super::set::QueueSet;
use crate::device::request::context::Context;

/// A busy worker goes back to its event loop this often, to learn of new rings and
/// of the end of the connection.
const SLICE: Duration = Duration::from_millis(1);

/// Aligned, so that two workers share no cache line.
#[repr(align(64))]
pub struct Worker {
    context: Context,
    window: PollWindow,
    /// The queues that run or have requests under way. All of them are polled.
    active: Vec<usize>,
    worked_at: Instant,
    slept: bool,
}

impl Worker {
    pub fn new(context: Context, poll_max: Duration) -> Self {
        Self {
            context,
            window: PollWindow::new(poll_max),
            active: Vec::new(),
            worked_at: Instant::now(),
            slept: true,
        }
    }

    pub fn activate(&mut self, queue: usize) {
        if !self.active.contains(&queue) {
            self.active.push(queue);
        }
    }

    pub fn is_drained(&self, queues: &QueueSet) -> bool {
        (self.active.iter()).all(|&queue| queues.handler(queue).is_drained())
    }

    /// Serves until there is nothing to do, or the slice is over. `admit` says whether a
    /// queue whose ring has just started may be served.
    pub fn run(&mut self, queues: &QueueSet, admit: impl Fn(usize) -> bool) {
        let began = Instant::now();
        loop {
            let worked = self.round(queues, &admit);
            let now = Instant::now();
            if worked {
                if std::mem::take(&mut self.slept) {
                    self.window
                        .woke_after(began.saturating_duration_since(self.worked_at), now);
                }
                self.worked_at = now;
            } else if now - self.worked_at < self.window.get() {
                std::thread::yield_now();
                self.window.yielded_for(now.elapsed(), now);
            } else if !self.enable_kicks(queues) {
                self.slept = true;
                return;
            }
            if now - began >= SLICE {
                return self.context.store_events.wake();
            }
        }
    }

    fn round(&mut self, queues: &QueueSet, admit: impl Fn(usize) -> bool) -> bool {
        for (queue, event) in self.context.take_store_events() {
            queues.handler(queue).receive(event, &self.context);
        }
        // The queues share the worker's fetches, so each gets to go first.
        if self.active.len() > 1 {
            self.active.rotate_left(1);
        }
        let mut worked = false;
        for &queue in &self.active {
            let mut handler = queues.handler(queue);
            if handler.ring.take_start() && admit(queue) {
                handler.start();
            }
            worked |= handler.take_turn(&mut self.context);
        }
        worked
    }

    /// Returns whether a request slipped in while kicks were off.
    fn enable_kicks(&mut self, queues: &QueueSet) -> bool {
        let mut pending = false;
        self.active.retain(|&queue| {
            let mut handler = queues.handler(queue);
            pending |= handler.enable_kicks();
            handler.ring.is_running() || !handler.is_drained()
        });
        pending
    }
}
