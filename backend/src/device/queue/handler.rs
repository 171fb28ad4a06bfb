//! One queue's requests in flight: taken from the available ring, and not yet in the used ring.
//!
//! They overlap, but complete in the order that they came. After a crash QEMU
//! resumes a ring at its used index, so exactly the unacknowledged requests come
//! again, and each is safe to repeat.
//!
//! An urgent read keeps its place in that order too, but the guest does not wait for it:
//! the read is served first, and the guest watches its status byte.

use std::collections::VecDeque;
use std::sync::Arc;

use vm_memory::GuestMemoryMmap;

use super::marker::Marker;
use super::ring::Ring;
use crate::device::error::Refusal;
use crate::device::request::assistant::{MAX_OFFERS, Task};
use crate::device::request::context::Context;
use crate::device::request::execute::{Request, Step};
use crate::device::request::store_events::{RequestId, StoreEvent};

/// Requests taken from one ring and not completed. The rest wait in the guest's memory.
const MAX_IN_FLIGHT: usize = 64;
/// Pages in one turn. The guest hears of a turn's completions at its end, and can
/// refill the ring during the next.
const TURN: usize = 16;
const _: () = assert!(TURN == MAX_OFFERS);

pub struct QueueHandler {
    queue: usize,
    pub ring: Ring,
    marker: Arc<Marker>,
    /// Requests that were in the ring when it started, and have not been taken.
    backlog: u16,
    requests: VecDeque<Request>,
    /// Finished requests, kept for their memory.
    spare: Vec<Request>,
    newest: RequestId,
    waits_for_room: bool,
    wants_kicks: bool,
    /// The driver has sent an urgent read, so the ring is looked at after every page.
    expects_urgent: bool,
    /// Takes no more requests until the ring starts again.
    halted: bool,
}

impl QueueHandler {
    pub fn new(queue: usize, ring: Ring, marker: Arc<Marker>) -> Self {
        Self {
            queue,
            ring,
            marker,
            backlog: 0,
            requests: VecDeque::new(),
            spare: Vec::new(),
            newest: RequestId::default(),
            waits_for_room: false,
            wants_kicks: true,
            expects_urgent: false,
            halted: true,
        }
    }

    pub fn start(&mut self) {
        self.halted = false;
        self.backlog = self.ring.waiting();
        self.wants_kicks = true;
        self.expects_urgent = false;
    }

    pub fn halt(&mut self) {
        self.halted = true;
    }

    pub fn is_drained(&self) -> bool {
        self.requests.is_empty()
    }

    /// Forgets the requests under way, and leaves them in the ring to come again.
    pub fn abandon(&mut self) {
        self.halt();
        if !self.requests.is_empty() {
            self.requests.clear();
            self.ring.rewind();
        }
    }

    /// Does a bounded amount of work; returns whether there was any.
    pub fn take_turn(&mut self, context: &mut Context) -> bool {
        let taken = self.take_requests(context);
        if self.requests.is_empty() {
            return false;
        }
        let (pages, completed) = match self.requests.iter().all(Request::is_read) {
            true => self.serve_reads(context),
            false => self.serve_any(context),
        };
        if completed > 0 {
            self.ring.notify(&self.ring.memory());
        }
        taken + completed + pages > 0
    }

    /// The assistant's reads would overtake any other request, so it helps only here.
    fn serve_reads(&mut self, context: &mut Context) -> (usize, usize) {
        self.offer(Task::Deliver, 0, context);
        let served = self.serve(TURN, context);
        if let Some(assistant) = &mut context.assistant {
            assistant.withdraw(|_| true);
        }
        served
    }

    fn serve_any(&mut self, context: &mut Context) -> (usize, usize) {
        if !context
            .assistant
            .as_ref()
            .is_some_and(|assistant| assistant.has_offers(self.queue))
        {
            self.offer(Task::Compress, 0, context);
        }
        let (pages, completed) = self.serve(TURN / 2, context);
        if pages < TURN / 2 {
            return (pages, completed);
        }
        // By now the guest has refilled the ring.
        if context.last_writer.replace(self.queue) == Some(self.queue) {
            self.take_requests(context);
            self.offer(Task::Compress, TURN / 2, context);
        }
        let second_half = self.serve(TURN / 2, context);
        (pages + second_half.0, completed + second_half.1)
    }

    /// Does up to `most` pages. Returns how many it did, and how many requests it completed.
    fn serve(&mut self, most: usize, context: &mut Context) -> (usize, usize) {
        if !self.expects_urgent {
            return self.serve_in_order(most, context);
        }
        let (mut pages, mut completed) = (0, 0);
        for round in 0..most {
            if round > 0 {
                self.take_requests(context);
            }
            let urgent = self.serve_urgent(most - pages, context);
            let (next, finished) = self.serve_in_order((most - pages - urgent).min(1), context);
            (pages, completed) = (pages + urgent + next, completed + finished);
            if urgent + next == 0 || pages == most || self.requests.is_empty() {
                break;
            }
        }
        (pages, completed)
    }

    /// Does up to `most` pages of urgent reads, and answers those that are done. Returns how many it did.
    fn serve_urgent(&mut self, most: usize, context: &mut Context) -> usize {
        let mut budget = most;
        for index in 0..self.requests.len() {
            if self.requests[index].is_urgent() {
                let memory = self.ring.memory();
                self.advance(index, &mut budget, &memory, context);
                if self.requests[index].is_finished() {
                    self.requests[index].answer(&memory, context);
                }
            }
        }
        most - budget
    }

    fn serve_in_order(&mut self, most: usize, context: &mut Context) -> (usize, usize) {
        let memory = self.ring.memory();
        let (mut budget, mut index, mut completed) = (most, 0, 0);
        while index < self.requests.len() {
            self.advance(index, &mut budget, &memory, context);
            let finished = self.complete(&memory, context);
            index = (index + 1).saturating_sub(finished);
            completed += finished;
        }
        (most - budget, completed)
    }

    /// Offers the assistant a turn's worth of pages, after the first `skipped`.
    fn offer(&self, task: Task, skipped: usize, context: &mut Context) {
        if let Some(assistant) = context.assistant.as_mut().filter(|_| !self.waits_for_room) {
            let pages = self
                .requests
                .iter()
                .flat_map(|request| request.pages_for(task));
            assistant.offer(task, pages.skip(skipped), || {
                self.ring.memory().into_inner()
            });
        }
    }

    /// Takes a turn's worth at once, so that the records of the later ones can be on
    /// their way to the cache while the first are served. Returns how many.
    fn take_requests(&mut self, context: &Context) -> usize {
        let mut taken = 0;
        while taken < TURN && self.has_room() {
            let chain = match self.ring.pop() {
                Ok(Some(chain)) => chain,
                Ok(None) => break,
                Err(refusal) => {
                    self.halt();
                    context.refuse(self.queue, refusal, None);
                    break;
                }
            };
            if std::mem::take(&mut self.wants_kicks) {
                self.ring.want_kicks(false);
            }
            context.traffic.requests[self.queue].add(1);
            self.newest.0 += 1;
            let mut request = self.spare.pop().unwrap_or_default();
            request.begin(
                self.queue,
                self.newest,
                chain.head_index(),
                chain,
                &self.ring.memory(),
                context,
            );
            self.marker.note(&request, self.backlog == 0);
            self.backlog = self.backlog.saturating_sub(1);
            if taken > 0 {
                request.prefetch(context);
            }
            self.expects_urgent |= request.is_urgent();
            self.requests.push_back(request);
            taken += 1;
        }
        taken
    }

    fn has_room(&self) -> bool {
        !self.halted && self.requests.len() < MAX_IN_FLIGHT
    }

    fn advance(
        &mut self,
        index: usize,
        budget: &mut usize,
        memory: &GuestMemoryMmap,
        context: &mut Context,
    ) {
        let request = &mut self.requests[index];
        while *budget > 0 && !(self.waits_for_room && request.needs_room()) {
            match request.step(memory, context) {
                Step::Advanced => *budget -= 1,
                Step::Idle => break,
                Step::NeedsRoom if self.waits_for_room => break,
                Step::NeedsRoom => {
                    self.waits_for_room = true;
                    let (store_events, queue, newest) =
                        (Arc::clone(&context.store_events), self.queue, self.newest);
                    context.store.wait_for_room(move |outcome| {
                        store_events.post(queue, StoreEvent::Room { newest, outcome })
                    });
                    break;
                }
            }
        }
    }

    /// Publishes the finished requests at the front; returns how many.
    fn complete(&mut self, memory: &GuestMemoryMmap, context: &mut Context) -> usize {
        let finished = self
            .requests
            .iter()
            .take_while(|request| request.is_finished())
            .count();
        for mut request in self.requests.drain(..finished) {
            let len = request.answer(memory, context);
            if self.ring.add_used(request.head, len).is_err() && !self.halted {
                self.halted = true;
                context.refuse(self.queue, Refusal::BadRing, None);
            }
            self.spare.push(request);
        }
        finished
    }

    pub fn receive(&mut self, event: StoreEvent, context: &Context) {
        match event {
            StoreEvent::Fetched {
                request: id,
                position,
                asked,
                page,
            } => {
                if let Some(request) = self.requests.iter_mut().find(|waiting| waiting.id == id) {
                    request.receive(position, asked, page, &self.ring.memory(), context);
                }
            }
            StoreEvent::Room { newest, outcome } => {
                self.waits_for_room = false;
                for request in self
                    .requests
                    .iter_mut()
                    .filter(|request| request.id <= newest)
                {
                    request.room_error = outcome.err();
                }
            }
        }
    }

    /// Asks for kicks before the worker sleeps. Returns whether it must not sleep.
    pub fn enable_kicks(&mut self) -> bool {
        // A full queue is woken by the store events that its requests wait for.
        self.has_room() && {
            self.wants_kicks = true;
            self.ring.want_kicks(true)
        }
    }
}
