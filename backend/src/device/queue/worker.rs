//! A queue thread: it takes turns among its queues, polls briefly, then sleeps.

use std::time::{Duration, Instant};

use super::polling::PollWindow;
use crate::device::request::context::Workbench;
use crate::device::vhost::session::Session;

/// A busy worker goes back to its event loop this often, to hear of new rings and
/// of the end.
const SLICE: Duration = Duration::from_millis(1);

/// Aligned, so that two workers share no cache line.
#[repr(align(64))]
pub struct Worker {
    bench: Workbench,
    window: PollWindow,
    /// The queues that run or have requests under way. All of them are polled.
    active: Vec<usize>,
    worked_at: Instant,
    slept: bool,
}

impl Worker {
    pub fn new(bench: Workbench, poll_max: Duration) -> Self {
        Self {
            bench,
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

    /// Serves until there is nothing to do, or the slice is over.
    pub fn run(&mut self, session: &Session) {
        let began = Instant::now();
        loop {
            let worked = self.round(session);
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
            } else if !self.arm(session) {
                self.slept = true;
                return;
            }
            if now - began >= SLICE {
                return self.bench.mailbox.wake();
            }
        }
    }

    fn round(&mut self, session: &Session) -> bool {
        for (queue, mail) in self.bench.take_mail() {
            session.lane(queue).receive(mail, &self.bench);
        }
        // The queues share the worker's fetches, so each gets to go first.
        if self.active.len() > 1 {
            self.active.rotate_left(1);
        }
        let mut worked = false;
        for &queue in &self.active {
            let mut lane = session.lane(queue);
            if lane.ring.take_start() && session.admit(queue) {
                lane.start();
            }
            worked |= lane.turn(&mut self.bench);
        }
        worked
    }

    /// Returns whether a request slipped in while kicks were off.
    fn arm(&mut self, session: &Session) -> bool {
        let mut pending = false;
        self.active.retain(|&queue| {
            let mut lane = session.lane(queue);
            pending |= lane.arm();
            lane.ring.is_running() || !lane.is_drained()
        });
        pending
    }
}
