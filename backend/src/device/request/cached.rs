//! A request to the cache being carried out, a block at a time.

use pagepress_protocol::extension::{
    C_PRESENT, CACHE_WINDOW, CacheReply, CacheRequest, T_CACHE_FORGET, T_CACHE_READ, T_CACHE_WRITE,
};
use vm_memory::GuestMemoryMmap;
use zerocopy::IntoBytes;

use super::chain::Chain;
use super::context::Context;
use super::parse::{HEADER_LEN, read_value};
use crate::cache::{Block, Cache, Lookup, Offer};
use crate::codec::PAGE_SIZE;
use crate::device::error::Refusal;

const BLOCK: u64 = PAGE_SIZE as u64;
const REQUEST_LEN: u64 = size_of::<CacheRequest>() as u64;
const REPLY_LEN: u64 = size_of::<CacheReply>() as u64;

pub struct CacheWork {
    kind: u32,
    request: CacheRequest,
    reply: CacheReply,
    /// The blocks still to do, and where the next one's data is.
    left: u32,
    offset: u64,
    /// How far a disk has been forgotten.
    place: Option<usize>,
}

impl CacheWork {
    pub fn parse(kind: u32, memory: &GuestMemoryMmap, chain: &Chain) -> Result<Self, Refusal> {
        let request: CacheRequest = read_value(memory, chain, HEADER_LEN)?;
        let (blocks, held) = (request.blocks.get(), request.held.get());
        let data = |mask: u32| u64::from(mask.count_ones()) * BLOCK;
        let (sent, room, offset) = match kind {
            T_CACHE_READ => (0, data(held), REPLY_LEN),
            T_CACHE_WRITE => (data(blocks), 0, HEADER_LEN + REQUEST_LEN),
            _ => (0, 0, 0),
        };
        if (chain.input_len(), chain.output_len())
            != (HEADER_LEN + REQUEST_LEN + sent, REPLY_LEN + room)
        {
            return Err(Refusal::BadLength);
        } else if held & !blocks != 0 || request.window.get() > u64::MAX / u64::from(CACHE_WINDOW) {
            return Err(Refusal::OutOfRange);
        }
        let forgets = kind == T_CACHE_FORGET;
        Ok(Self {
            kind,
            request,
            reply: CacheReply::default(),
            left: if forgets { 0 } else { blocks },
            offset,
            place: forgets.then_some(0),
        })
    }

    /// Returns whether it is finished, and has written its reply.
    pub fn step(
        &mut self,
        chain: &Chain,
        memory: &GuestMemoryMmap,
        context: &mut Context,
    ) -> Result<bool, Refusal> {
        let Context {
            cache,
            page,
            scratch,
            ..
        } = context;
        if let Some(cache) = cache.as_deref() {
            if let Some((bit, block)) = self.next_block() {
                if self.kind == T_CACHE_WRITE {
                    // The guest can change its page at any time, so only a copy is compressed.
                    chain.read(memory, self.pass_data(), &mut page.0)?;
                    self.note_offer(bit, cache.offer(block, &page.0, scratch));
                } else {
                    let offset = (self.request.held.get() & bit != 0).then(|| self.pass_data());
                    match cache.look_up(block, offset.is_some(), &mut page.0, scratch) {
                        Lookup::Hit => {
                            chain.write(
                                memory,
                                offset.expect("only a held block hits"),
                                &page.0,
                            )?;
                            self.reply.done |= bit;
                        }
                        Lookup::Wanted => self.reply.wanted |= bit,
                        Lookup::Miss => {}
                    }
                }
            }
            self.place = self
                .place
                .and_then(|from| cache.forget(self.request.disk.get(), from));
            if self.left != 0 || self.place.is_some() {
                return Ok(false);
            }
            self.finish(cache);
        }
        chain.write(memory, 0, self.reply.as_bytes()).map(|()| true)
    }

    /// With its bit in the masks.
    fn next_block(&mut self) -> Option<(u32, Block)> {
        let index = (self.left != 0).then(|| self.left.trailing_zeros())?;
        self.left &= self.left - 1;
        let block = Block {
            disk: self.request.disk.get(),
            number: self.request.window.get() * u64::from(CACHE_WINDOW) + u64::from(index),
        };
        Some((1 << index, block))
    }

    /// The offset of the next block's data.
    fn pass_data(&mut self) -> u64 {
        self.offset += BLOCK;
        self.offset - BLOCK
    }

    fn note_offer(&mut self, bit: u32, offer: Offer) {
        match offer {
            Offer::Stored => self.reply.done |= bit,
            Offer::Unfit => self.reply.unfit |= bit,
            Offer::Refused => {}
        }
    }

    fn finish(&mut self, cache: &Cache) {
        self.reply.flags = C_PRESENT.into();
        self.reply.rest = cache.rest().into();
        if self.request.disk_ns != 0 {
            cache.set_disk_time(self.request.disk_ns.get());
        }
    }
}
