//! One queue's requests between the two rings.
//!
//! They overlap, but complete in the order that they came. After a crash QEMU
//! resumes a ring at its used index, so exactly the unacknowledged requests come
//! again, and each is safe to repeat.

use std::collections::VecDeque;
use std::sync::Arc;

use vhost_user_backend::VringT;
use vm_memory::GuestMemoryMmap;

use super::ring::Ring;
use crate::device::error::Refusal;
use crate::device::request::context::Workbench;
use crate::device::request::execute::{Step, Task};
use crate::device::request::store_events::{Mail, TaskId};

/// Requests taken from one ring and not completed. The rest wait in the guest's memory.
const MAX_TASKS: usize = 64;
/// Pages in one turn. The guest hears of a turn's completions at its end, and can
/// refill the ring during the next.
const TURN: usize = 16;
const _: () = assert!(TURN == crate::device::request::compressor::PLACES);

pub struct Lane {
    queue: usize,
    pub ring: Ring,
    tasks: VecDeque<Task>,
    /// Finished tasks, kept for their memory.
    spare: Vec<Task>,
    newest: TaskId,
    waits_for_room: bool,
    wants_kicks: bool,
    /// Takes no more requests until the ring starts again.
    halted: bool,
}

impl Lane {
    pub fn new(queue: usize, ring: Ring) -> Self {
        Self {
            queue,
            ring,
            tasks: VecDeque::new(),
            spare: Vec::new(),
            newest: TaskId::default(),
            waits_for_room: false,
            wants_kicks: true,
            halted: true,
        }
    }

    pub fn start(&mut self) {
        self.halted = false;
        self.wants_kicks = true;
    }

    pub fn halt(&mut self) {
        self.halted = true;
    }

    pub fn is_drained(&self) -> bool {
        self.tasks.is_empty()
    }

    /// Forgets the requests under way, and leaves them in the ring to come again.
    pub fn abandon(&mut self) {
        self.halt();
        if !self.tasks.is_empty() {
            self.tasks.clear();
            self.ring.rewind();
        }
    }

    /// Does a bounded amount of work; returns whether there was any.
    pub fn turn(&mut self, bench: &mut Workbench) -> bool {
        let taken = self.take_requests(bench);
        if self.tasks.is_empty() {
            return false;
        }
        if let Some(assistant) = bench.assistant.as_mut().filter(|_| !self.waits_for_room) {
            assistant.offer(self.tasks.iter().flat_map(Task::pages_to_write), || {
                self.ring.memory().into_inner()
            });
        }
        let memory = self.ring.memory();
        let (mut budget, mut index, mut completed) = (TURN, 0, 0);
        while index < self.tasks.len() {
            self.advance(index, &mut budget, &memory, bench);
            let finished = self.complete(&memory, bench);
            index = (index + 1).saturating_sub(finished);
            completed += finished;
        }
        if completed > 0 {
            self.ring.notify(&memory);
        }
        taken + completed > 0 || budget < TURN
    }

    /// Takes a turn's worth at once, so that the records of the later ones can be on
    /// their way to the cache while the first are served. Returns how many.
    fn take_requests(&mut self, bench: &Workbench) -> usize {
        let mut taken = 0;
        while taken < TURN && self.has_room() {
            let chain = match self.ring.pop() {
                Ok(Some(chain)) => chain,
                Ok(None) => break,
                Err(refusal) => {
                    self.halt();
                    bench.refuse(self.queue, refusal, None);
                    break;
                }
            };
            if std::mem::take(&mut self.wants_kicks) {
                self.ring.want_kicks(false);
            }
            bench.traffic.requests[self.queue].add(1);
            self.newest.0 += 1;
            let mut task = self.spare.pop().unwrap_or_default();
            task.begin(
                (self.queue, self.newest, chain.head_index()),
                chain,
                &self.ring.memory(),
                bench,
            );
            if taken > 0 {
                task.prefetch(bench);
            }
            self.tasks.push_back(task);
            taken += 1;
        }
        taken
    }

    fn has_room(&self) -> bool {
        !self.halted && self.tasks.len() < MAX_TASKS
    }

    fn advance(
        &mut self,
        index: usize,
        budget: &mut usize,
        memory: &GuestMemoryMmap,
        bench: &mut Workbench,
    ) {
        let task = &mut self.tasks[index];
        while *budget > 0 && !(self.waits_for_room && task.needs_room()) {
            match task.step(memory, bench) {
                Step::Advanced => *budget -= 1,
                Step::Idle => break,
                Step::NeedsRoom if self.waits_for_room => break,
                Step::NeedsRoom => {
                    self.waits_for_room = true;
                    let (mailbox, queue, newest) =
                        (Arc::clone(&bench.mailbox), self.queue, self.newest);
                    bench.store.wait_for_room(move |outcome| {
                        mailbox.post(queue, Mail::Room { newest, outcome })
                    });
                    break;
                }
            }
        }
    }

    /// Publishes the finished requests at the front; returns how many.
    fn complete(&mut self, memory: &GuestMemoryMmap, bench: &Workbench) -> usize {
        let finished = self
            .tasks
            .iter()
            .take_while(|task| task.is_finished())
            .count();
        for task in self.tasks.drain(..finished) {
            if self
                .ring
                .add_used(task.head, task.finish(memory, bench))
                .is_err()
                && !self.halted
            {
                self.halted = true;
                bench.refuse(self.queue, Refusal::BadRing, None);
            }
            self.spare.push(task);
        }
        finished
    }

    pub fn receive(&mut self, mail: Mail, bench: &Workbench) {
        match mail {
            Mail::Fetched {
                task,
                position,
                asked,
                page,
            } => {
                if let Some(task) = self.tasks.iter_mut().find(|waiting| waiting.id == task) {
                    task.receive((position, asked), page, &self.ring.memory(), bench);
                }
            }
            Mail::Room { newest, outcome } => {
                self.waits_for_room = false;
                for task in self.tasks.iter_mut().filter(|task| task.id <= newest) {
                    task.last_chance = outcome.err();
                }
            }
        }
    }

    /// Asks for kicks before the worker sleeps. Returns whether it must not sleep.
    pub fn arm(&mut self) -> bool {
        // A full lane is woken by the mail that its requests wait for.
        self.has_room() && {
            self.wants_kicks = true;
            self.ring.want_kicks(true)
        }
    }
}
