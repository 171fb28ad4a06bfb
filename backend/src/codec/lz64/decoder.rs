//! From a payload to a page.

use std::hint::select_unpredictable as select;

use super::huffman::{Padded, Reader, STREAMS};
use super::layout::{HEADER_LEN, Header, Symbols, offset_of};
use super::matcher::{FIRST_OFFSET, source};
use super::tokens::{MASKS, SOURCES};
use super::vectors::{InstructionSet, Offsets, Vectors, WORDS, Work};
use crate::codec::{PAGE_SIZE, Page};

/// By the mask of a word's literals, the bits that come from its source.
static COPIED_BITS: [u64; 256] = {
    let (mut bits, mut bit) = ([0; 256], 0);
    while bit < 8 * 256 {
        let (mask, byte) = (bit / 8, bit % 8);
        bits[mask] |= (!mask as u64 >> byte & 1) * (0xff << (8 * byte));
        bit += 1;
    }
    bits
};

#[repr(C, align(64))]
pub struct Decoder {
    symbols: Symbols,
    /// The page starts at [`START`], after zeroes.
    page: [u8; START + PAGE_SIZE],
    streams: Padded,
    pub(super) instructions: InstructionSet,
}

/// It keeps the page aligned.
const START: usize = 64;

impl Default for Decoder {
    fn default() -> Self {
        Self {
            symbols: Symbols::default(),
            page: [0; _],
            streams: [0; _],
            instructions: InstructionSet::default(),
        }
    }
}

struct Decompress<'a>(&'a mut Decoder, &'a [u8], &'a mut Page);

impl Work for Decompress<'_> {
    type Output = Option<()>;

    #[inline(always)]
    fn run(self, vectors: impl Vectors) -> Option<()> {
        let Self(decoder, payload, page) = self;
        let header = decoder.read(payload)?;
        decoder.join(vectors, &header)?;
        page.copy_from_slice(&decoder.page[START..]);
        Some(())
    }
}

impl Decoder {
    pub fn decompress(&mut self, payload: &[u8], page: &mut Page) -> Option<()> {
        self.instructions.run(Decompress(self, payload, page))
    }

    /// Fills the symbols. `None` unless they take up the payload exactly.
    #[inline(always)]
    fn read(&mut self, payload: &[u8]) -> Option<Header> {
        let (header, streams) = payload.split_first_chunk()?;
        let header = Header::decode(*header);
        self.streams[..PAGE_SIZE - HEADER_LEN]
            .get_mut(..streams.len())?
            .copy_from_slice(streams);
        let [first, second, third] = header.lens;
        let bounds = [
            0,
            first,
            first + second,
            first + second + third,
            streams.len(),
        ];
        let mut reader = Reader::new(&self.streams, *bounds.first_chunk()?);
        let ([tokens, offsets, literals], codes) = (self.symbols.rows(&header)?, header.codes());
        reader.read(tokens, codes[0]);
        reader.read(offsets, codes[1]);
        reader.read(literals, codes[2]);
        (reader.ends() == bounds[1..]).then_some(header)
    }

    /// Makes the page from the symbols. `None` unless it takes just those that were read.
    #[inline(always)]
    fn join(&mut self, vectors: impl Vectors, header: &Header) -> Option<()> {
        let Self { symbols, page, .. } = self;
        let masks = vectors.translate(&MASKS, &[0; _], &symbols.tokens);
        let sources = vectors.translate(&SOURCES, &[0; _], &symbols.tokens);
        let words = page[START..].as_chunks_mut().0.try_into().ok()?;
        let literals = vectors.spread_literals(&symbols.literals, &masks, words);

        let mut named: Offsets = [FIRST_OFFSET; _];
        for (offset, &symbols) in named[1..=WORDS].iter_mut().zip(&symbols.offsets) {
            *offset = offset_of(symbols);
        }
        let mut places = [0; WORDS];
        let offsets = vectors.spread_offsets(
            &named,
            &sources.map(|from| (from == source::NEW).into()),
            &mut places,
        );
        if offsets.div_ceil(2) != header.offset_rows
            || literals.div_ceil(STREAMS) != header.literal_rows
        {
            return None;
        }

        // From offsets to places, which count from the word of zeroes before the page.
        for (index, (place, from)) in places.iter_mut().zip(sources).enumerate() {
            let offset = select(from == source::PREVIOUS, 8, *place);
            *place = select(
                from == source::ZERO,
                0,
                ((8 * index + 8) as u16).saturating_sub(offset),
            );
        }
        for (eight, places) in places.as_chunks::<8>().0.iter().enumerate() {
            for (word, &place) in places.iter().enumerate() {
                let index = 8 * eight + word;
                // The remainder only spares a check.
                let earlier = page[START - 8 + usize::from(place) % PAGE_SIZE..].first_chunk()?;
                let copied = u64::from_le_bytes(*earlier) & COPIED_BITS[usize::from(masks[index])];
                let word = page[START + 8 * index..].first_chunk_mut()?;
                *word = (u64::from_le_bytes(*word) | copied).to_le_bytes();
            }
        }
        Some(())
    }
}
