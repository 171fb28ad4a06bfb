//! A request being carried out, a page at a time, so that it can stop wherever it
//! has to wait or has had its share of the thread.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use pagepress_protocol::{SERIAL_LEN, SERIAL_PREFIX};
use virtio_bindings::virtio_blk::VIRTIO_BLK_S_OK;
use virtio_queue::desc::split::Descriptor;
use vm_memory::{GuestAddress, GuestMemoryMmap};
use zerocopy::IntoBytes;

use super::assistant::{PageKey, Task};
use super::cached::CacheWork;
use super::chain::{Chain, prefetch_page};
use super::context::Context;
use super::parse::{self, HEADER_LEN, Operation};
use super::store_events::{RequestId, StoreEvent};
use crate::codec::{PAGE_SIZE, Page};
use crate::device::error::Refusal;
use crate::store::{Error, Fetched, Patch, Slot, Tier};

const PAGE: u64 = PAGE_SIZE as u64;
/// Spilled pages that one worker may have asked for. It bounds their buffers.
const MAX_FETCHES: usize = 64;

/// What came of trying one step.
#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Step {
    Advanced,
    /// It is finished, or waits for the spill.
    Idle,
    NeedsRoom,
}

/// Keeps its memory from one request to the next.
#[derive(Default)]
pub struct Request {
    pub id: RequestId,
    pub head: u16,
    queue: usize,
    chain: Chain,
    operation: Operation,
    /// The device bytes still to do.
    ranges: Vec<Range<u64>>,
    /// Or else the work on the cache.
    cache_work: Option<CacheWork>,
    /// Bytes of reply data.
    written: u64,
    fetching: usize,
    /// A spilled page that is being changed in part.
    base: Option<Box<Fetched>>,
    /// With the slot that it had reached, if it was begun.
    refusal: Option<(Refusal, Option<Slot>)>,
    /// The wait for room has failed. If the request still finds none, it is refused with this.
    pub room_error: Option<Error>,
    /// The length for the used ring, once the status is written.
    answered: Option<u32>,
}

impl Request {
    pub fn begin(
        &mut self,
        queue: usize,
        id: RequestId,
        head: u16,
        descriptors: impl Iterator<Item = Descriptor>,
        memory: &GuestMemoryMmap,
        context: &Context,
    ) {
        let (chain, ranges) = (
            std::mem::take(&mut self.chain),
            std::mem::take(&mut self.ranges),
        );
        *self = Self {
            id,
            head,
            queue,
            chain,
            ranges,
            ..Self::default()
        };
        if let Err(refusal) = self.accept(descriptors, memory, context) {
            self.refuse(refusal, None);
        }
    }

    fn accept(
        &mut self,
        descriptors: impl Iterator<Item = Descriptor>,
        memory: &GuestMemoryMmap,
        context: &Context,
    ) -> Result<(), Refusal> {
        self.chain.load(memory, descriptors)?;
        self.operation = parse::parse(
            memory,
            &self.chain,
            context.store.capacity(),
            &mut self.ranges,
        )?;
        self.ranges.retain(|range| !range.is_empty());
        match self.operation {
            Operation::Read { .. } => self.written = self.chain.output_len(),
            Operation::Answered => self.answered = Some(1),
            Operation::GetId => {
                let mut serial = [0; SERIAL_LEN];
                serial[..SERIAL_PREFIX.len()].copy_from_slice(SERIAL_PREFIX.as_bytes());
                self.reply(memory, &serial)?;
            }
            Operation::Hello(reply) => self.reply(memory, reply.as_bytes())?,
            Operation::Report(report, details) => {
                self.reply(memory, context.reports.receive(report, details).as_bytes())?;
            }
            Operation::Cache(kind) => {
                self.cache_work = Some(CacheWork::parse(kind, memory, &self.chain)?);
                self.written = self.chain.output_len();
            }
            _ => {}
        }
        Ok(())
    }

    /// Writes as much of `bytes` as the guest has left room for.
    fn reply(&mut self, memory: &GuestMemoryMmap, bytes: &[u8]) -> Result<(), Refusal> {
        self.written = self.chain.output_len().min(bytes.len() as u64);
        self.chain.write(memory, 0, &bytes[..self.written as usize])
    }

    fn refuse(&mut self, refusal: Refusal, piece: Option<&Range<u64>>) {
        self.refusal = Some((refusal, piece.map(slot_of)));
        self.ranges.clear();
        (self.fetching, self.cache_work) = (0, None);
    }

    pub fn is_finished(&self) -> bool {
        self.ranges.is_empty() && self.fetching == 0 && self.cache_work.is_none()
    }

    /// Whether it is pointless to try this request while another waits for room.
    pub fn needs_room(&self) -> bool {
        self.is_write() && self.room_error.is_none()
    }

    fn is_write(&self) -> bool {
        matches!(self.operation, Operation::Write { .. })
    }

    /// Whether the guest waits for this request's status, and not for the used ring.
    pub fn is_urgent(&self) -> bool {
        self.answered.is_none()
            && matches!(
                self.operation,
                Operation::Read {
                    is_urgent: true,
                    ..
                }
            )
    }

    /// Writes the status, once; returns the length for the used ring.
    pub fn answer(&mut self, memory: &GuestMemoryMmap, context: &mut Context) -> u32 {
        if let Some(len) = self.answered {
            return len;
        }
        // One that was refused half way leaves pages on offer.
        if let Some(assistant) = &mut context.assistant {
            assistant.withdraw(|key| (key.queue, key.request) == (self.queue, self.id));
        }
        let (status, written) = match self.refusal {
            None => (VIRTIO_BLK_S_OK as u8, self.written as u32),
            Some((refusal, slot)) => {
                context.refuse(self.queue, refusal, slot);
                (refusal.status(), 0)
            }
        };
        let len = written + u32::from(self.chain.write_status(memory, status, &context.log));
        *self.answered.insert(len)
    }

    pub fn is_read(&self) -> bool {
        matches!(self.operation, Operation::Read { .. })
    }

    /// The runs of slots that it has yet to change.
    pub fn changes(&self) -> impl Iterator<Item = Range<u32>> {
        let ranges = self.ranges.iter().filter(|_| !self.is_read());
        ranges.map(|range| slot_of(range).0..range.end.div_ceil(PAGE) as u32)
    }

    /// The whole pages that are left for `task`, as far as each lies in one buffer.
    pub fn pages_for(&self, task: Task) -> impl Iterator<Item = (PageKey, GuestAddress)> + Clone {
        let (start, left) = match (task, self.operation, self.ranges.last()) {
            (Task::Compress, Operation::Write { start }, Some(range))
            | (Task::Deliver, Operation::Read { start, .. }, Some(range)) => (start, range.clone()),
            _ => (0, 0..0),
        };
        (left.start.div_ceil(PAGE)..left.end / PAGE).map_while(move |slot| {
            let address = match task {
                Task::Compress => self
                    .chain
                    .input_address(HEADER_LEN + slot * PAGE - start, PAGE),
                Task::Deliver => self.chain.output_address(slot * PAGE - start, PAGE),
            };
            Some((self.key(Slot(slot as u32)), address?))
        })
    }

    fn key(&self, slot: Slot) -> PageKey {
        PageKey {
            queue: self.queue,
            request: self.id,
            slot,
        }
    }

    pub fn prefetch(&self, context: &Context) {
        if let (Operation::Read { .. }, Some(range)) = (self.operation, self.ranges.last()) {
            context.store.prefetch(slot_of(range));
        }
    }

    /// Does the next page, or run of frees.
    pub fn step(&mut self, memory: &GuestMemoryMmap, context: &mut Context) -> Step {
        let Some(range) = self.ranges.last().cloned() else {
            return self.step_cache(memory, context);
        };
        let piece = range.start..range.end.min((range.start / PAGE + 1) * PAGE);
        let reached = match self.operation {
            Operation::Read { .. } => self.read(&piece, memory, context).map(|()| piece.end),
            _ if self.fetching > 0 => return Step::Idle,
            Operation::Write { start } => self
                .write(&piece, start, memory, context)
                .map(|()| piece.end),
            _ => self.clear(&range, &piece, context),
        };
        let reached = match reached {
            Ok(reached) => reached,
            Err(Refusal::Store(Error::Spilled)) if context.fetches >= MAX_FETCHES => {
                return Step::Idle;
            }
            Err(Refusal::Store(Error::Spilled)) => {
                self.fetch(piece.clone(), context);
                // A read goes on to its other pages meanwhile.
                if self.is_read() {
                    piece.end
                } else {
                    piece.start
                }
            }
            Err(Refusal::Store(Error::NoRoom)) => match self.room_error {
                None => return Step::NeedsRoom,
                Some(error) => {
                    self.refuse(error.into(), Some(&piece));
                    return Step::Advanced;
                }
            },
            Err(refusal) => {
                self.refuse(refusal, Some(&piece));
                return Step::Advanced;
            }
        };
        (self.base, self.room_error) = (None, None);
        self.ranges.pop();
        self.ranges
            .extend(Some(reached..range.end).filter(|rest| !rest.is_empty()));
        Step::Advanced
    }

    fn step_cache(&mut self, memory: &GuestMemoryMmap, context: &mut Context) -> Step {
        let Some(work) = &mut self.cache_work else {
            return Step::Idle;
        };
        match work.step(&self.chain, memory, context) {
            Ok(false) => {}
            Ok(true) => self.cache_work = None,
            Err(refusal) => self.refuse(refusal, None),
        }
        Step::Advanced
    }

    fn read(
        &self,
        piece: &Range<u64>,
        memory: &GuestMemoryMmap,
        context: &mut Context,
    ) -> Result<(), Refusal> {
        let key = self.key(slot_of(piece));
        if let Some(took) =
            (context.assistant.as_mut()).and_then(|assistant| assistant.collect_delivery(key))
        {
            context.store.note_read(key.slot);
            context.traffic.fault_took(Tier::Pool, took);
            context.assisted_reads.add(1);
            return Ok(());
        }
        let began = Instant::now();
        if let Some((_, address)) = self.pages_for(Task::Deliver).next() {
            prefetch_page(memory, address);
        }
        let tier = context
            .store
            .read(slot_of(piece), &mut context.page.0, &mut context.scratch)?;
        self.copy_out(piece, &context.page.0, memory)?;
        context.traffic.fault(tier, began);
        Ok(())
    }

    fn copy_out(
        &self,
        piece: &Range<u64>,
        page: &Page,
        memory: &GuestMemoryMmap,
    ) -> Result<(), Refusal> {
        let Operation::Read { start, .. } = self.operation else {
            return Ok(());
        };
        self.chain
            .write(memory, piece.start - start, &page[within_page(piece)])
    }

    fn write(
        &self,
        piece: &Range<u64>,
        start: u64,
        memory: &GuestMemoryMmap,
        context: &mut Context,
    ) -> Result<(), Refusal> {
        let key = self.key(slot_of(piece));
        let assisted = context.assistant.as_mut().and_then(|assistant| {
            assistant.collect(key, |encoded| context.store.write_encoded(encoded))
        });
        if let Some(outcome) = assisted {
            context.traffic.record_sizes.observe(outcome? as u64);
            context.traffic.assisted.add(1);
            return Ok(());
        }
        // The guest can change its page at any time, so only a copy is compressed.
        let bytes = &mut context.page.0[within_page(piece)];
        self.chain
            .read(memory, HEADER_LEN + piece.start - start, bytes)?;
        let len = match <&Page>::try_from(&*bytes) {
            Ok(page) => context
                .store
                .write(slot_of(piece), page, &mut context.scratch)?,
            Err(_) => context.store.patch(
                slot_of(piece),
                &self.patch(piece, bytes),
                &mut context.scratch,
            )?,
        };
        context.traffic.record_sizes.observe(len as u64);
        Ok(())
    }

    /// Frees or zeroes the start of `range`; returns how far it got.
    fn clear(
        &self,
        range: &Range<u64>,
        piece: &Range<u64>,
        context: &mut Context,
    ) -> Result<u64, Refusal> {
        // In a lost store an empty slot is an error, so zeroes must be stored.
        let can_free =
            !matches!(self.operation, Operation::WriteZeroes) || !context.store.is_lost();
        let zeroes = &[0; PAGE_SIZE];
        if piece.end - piece.start < PAGE {
            context.store.patch(
                slot_of(piece),
                &self.patch(piece, &zeroes[within_page(piece)]),
                &mut context.scratch,
            )?;
        } else if can_free {
            return Ok(u64::from(
                context
                    .store
                    .free_some(slot_of(piece).0..(range.end / PAGE) as u32),
            ) * PAGE);
        } else {
            context
                .store
                .write(slot_of(piece), zeroes, &mut context.scratch)?;
        }
        Ok(piece.end)
    }

    fn patch<'a>(&'a self, piece: &Range<u64>, bytes: &'a [u8]) -> Patch<'a> {
        Patch {
            offset: within_page(piece).start,
            bytes,
            unmap: !self.is_write(),
            base: self.base.as_deref(),
        }
    }

    fn fetch(&mut self, position: Range<u64>, context: &mut Context) {
        self.fetching += 1;
        context.fetches += 1;
        let (store_events, queue, request, asked) = (
            Arc::clone(&context.store_events),
            self.queue,
            self.id,
            Instant::now(),
        );
        context.store.fetch(slot_of(&position), move |page| {
            store_events.post(
                queue,
                StoreEvent::Fetched {
                    request,
                    position,
                    asked,
                    page,
                },
            );
        });
    }

    /// Takes a page that [`Self::step`] asked for.
    pub fn receive(
        &mut self,
        position: Range<u64>,
        asked: Instant,
        page: Result<Box<Fetched>, Error>,
        memory: &GuestMemoryMmap,
        context: &Context,
    ) {
        if self.refusal.is_some() {
            return;
        }
        self.fetching -= 1;
        match (page, self.operation) {
            (Err(error), _) => self.refuse(error.into(), Some(&position)),
            (Ok(fetched), Operation::Read { .. }) => {
                match self.copy_out(&position, &fetched.page, memory) {
                    Ok(()) => context.traffic.fault(fetched.tier, asked),
                    Err(refusal) => self.refuse(refusal, Some(&position)),
                }
            }
            (Ok(fetched), _) => self.base = Some(fetched),
        }
    }
}

fn slot_of(piece: &Range<u64>) -> Slot {
    Slot((piece.start / PAGE) as u32)
}

fn within_page(piece: &Range<u64>) -> Range<usize> {
    let start = (piece.start % PAGE) as usize;
    start..start + (piece.end - piece.start) as usize
}
