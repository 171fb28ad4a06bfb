//! LZ77 a word at a time, under fixed Huffman codes.
//!
//! Each eight-byte word is a copy of eight earlier bytes, or of zeroes, with some bytes
//! replaced by literals. So one token covers a pointer that differs from another in its low
//! bytes, where other LZ codecs need a literal run and a match. Offsets count bytes, which
//! lets it find strings too.
//!
//! ```text
//! header (8) | four bit streams
//! ```
//!
//! Each stream has its share of the 512 tokens, then of the offsets, then of the literals.
//! An offset, less 8, is two symbols: its high eight bits and its low four. Offsets and
//! literals are padded to whole rows of four symbols. The tables are part of the format.

mod huffman;
mod matcher;
#[cfg(any(test, fuzzing))]
pub mod properties;
mod tables;
mod tokens;
mod vectors;

use self::huffman::{Code, Family, Padded, Reader, Row, STREAMS, Writer};
use self::matcher::{FIRST_OFFSET, Matcher, source};
use self::tokens::{PLANS, RECIPES};
use self::vectors::{Portable, Vectors, WORDS};
use super::page::{Output, PAGE_SIZE, Page};

static TOKEN_CODES: Family<32> = Family::new(tables::TOKEN_LENS);
static LITERAL_CODES: Family<32> = Family::new(tables::LITERAL_LENS);
static HIGH_OFFSET_CODE: Code = Code::new(tables::HIGH_OFFSET_LENS[0]);
static LOW_OFFSET_CODES: Family<2> = Family::new(tables::LOW_OFFSET_LENS);

const HEADER_LEN: usize = 8;
/// The header's fields, from its lowest bit, have these widths.
const FIELD_BITS: [u32; 8] = [5, 1, 5, 9, 11, 11, 11, 11];

struct Header {
    token_code: usize,
    offset_code: usize,
    literal_code: usize,
    offset_rows: usize,
    literal_rows: usize,
    /// The bytes in each stream but the last.
    lens: [usize; STREAMS - 1],
}

impl Header {
    fn encode(&self) -> Option<[u8; 8]> {
        let [first, second, third] = self.lens;
        let fields = [
            self.token_code,
            self.offset_code,
            self.literal_code,
            self.offset_rows,
            self.literal_rows,
            first,
            second,
            third,
        ];
        let add = |bits: u64, (field, width): (usize, u32)| {
            (field >> width == 0).then_some(bits << width | field as u64)
        };
        Some(
            fields
                .into_iter()
                .zip(FIELD_BITS)
                .rev()
                .try_fold(0, add)?
                .to_le_bytes(),
        )
    }

    fn decode(bytes: [u8; 8]) -> Self {
        let mut bits = u64::from_le_bytes(bytes);
        let [
            token_code,
            offset_code,
            literal_code,
            offset_rows,
            literal_rows,
            lens @ ..,
        ] = FIELD_BITS.map(|width| {
            let field = bits % (1 << width);
            bits >>= width;
            field as usize
        });
        Self {
            token_code,
            offset_code,
            literal_code,
            offset_rows,
            literal_rows,
            lens,
        }
    }

    /// For each stream: the codes of the tokens, the offsets and the literals.
    #[inline(always)]
    fn codes(&self) -> Option<[[&'static Code; STREAMS]; 3]> {
        let (high, low) = (
            &HIGH_OFFSET_CODE,
            LOW_OFFSET_CODES.codes.get(self.offset_code)?,
        );
        Some([
            [TOKEN_CODES.codes.get(self.token_code)?; STREAMS],
            [high, low, high, low],
            [LITERAL_CODES.codes.get(self.literal_code)?; STREAMS],
        ])
    }
}

/// A page between the matcher and the codes. The arrays have room for a write past the end.
#[repr(align(64))]
struct Symbols {
    tokens: [u8; WORDS],
    offsets: [[u8; 2]; WORDS + 2],
    literals: [u8; PAGE_SIZE + 8],
}

impl Default for Symbols {
    fn default() -> Self {
        Self {
            tokens: [0; _],
            offsets: [[0; 2]; _],
            literals: [0; _],
        }
    }
}

impl Symbols {
    /// `None` if the header counts more than a page can have.
    #[inline(always)]
    fn rows(&mut self, header: &Header) -> Option<[&mut [Row]; 3]> {
        Some([
            self.tokens.as_chunks_mut().0,
            self.offsets
                .as_flattened_mut()
                .as_chunks_mut()
                .0
                .get_mut(..header.offset_rows)?,
            self.literals
                .as_chunks_mut()
                .0
                .get_mut(..header.literal_rows)?,
        ])
    }
}

#[derive(Default)]
pub struct Encoder {
    matcher: Matcher,
    symbols: Symbols,
}

impl Encoder {
    /// Fills the start of `out` and returns its length. `None` if that is over a page.
    pub fn compress(&mut self, page: &Page, out: &mut Output) -> Option<usize> {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = vectors::Avx2::detect() {
            return avx2.enable(
                #[inline(always)]
                || self.compress_with(avx2, page, out),
            );
        }
        self.compress_with(Portable, page, out)
    }

    #[inline(always)]
    fn compress_with(
        &mut self,
        vectors: impl Vectors,
        page: &Page,
        out: &mut Output,
    ) -> Option<usize> {
        let (offsets, literals) = self.split(vectors, page);
        let symbols = &mut self.symbols;
        let is_unaligned = |&offset: &[u8; 2]| u16::from(u16::from_le_bytes(offset) & 0x300 != 0);
        let unaligned = symbols.offsets[..offsets]
            .iter()
            .map(is_unaligned)
            .fold(0, u16::wrapping_add);
        let mut header = Header {
            token_code: TOKEN_CODES.best_for(&symbols.tokens, 16),
            offset_code: usize::from(4 * usize::from(unaligned) > offsets),
            literal_code: LITERAL_CODES.best_for(&symbols.literals[..literals], 16),
            offset_rows: offsets.div_ceil(2),
            literal_rows: literals.div_ceil(STREAMS),
            lens: [0; _],
        };
        let (codes, parts) = (header.codes()?, symbols.rows(&header)?);
        let first = write_stream::<0>(&parts, &codes, out, HEADER_LEN);
        let second = write_stream::<1>(&parts, &codes, out, first);
        let third = write_stream::<2>(&parts, &codes, out, second);
        let end = write_stream::<3>(&parts, &codes, out, third);
        header.lens = [first - HEADER_LEN, second - first, third - second];
        out[..8].copy_from_slice(&header.encode()?);
        Some(end).filter(|&end| end <= PAGE_SIZE)
    }

    /// Fills the symbols. Returns how many offsets and literals there are.
    #[inline(always)]
    fn split(&mut self, vectors: impl Vectors, page: &Page) -> (usize, usize) {
        let (mut matches, symbols) = (self.matcher.find(vectors, page), &mut self.symbols);
        let pairs: [u16; WORDS] = std::array::from_fn(|index| {
            u16::from_be_bytes([matches.sources[index], matches.misses[index]])
        });
        let mut literals = 0usize;
        for (eight, words) in page.as_chunks().0.as_chunks::<8>().0.iter().enumerate() {
            for (index, &word) in (8 * eight..).zip(words) {
                let pair = usize::from(pairs[index]) % PLANS.tokens.len();
                symbols.tokens[index] = PLANS.tokens[pair];
                // No word starts past the end, so the remainder only spares a check.
                literals %= PAGE_SIZE;
                symbols.literals[literals..][..8].copy_from_slice(&vectors.pick(
                    word,
                    [0; 8],
                    PLANS.pack[pair],
                ));
                literals += usize::from(PLANS.literals[pair]);
            }
        }
        let mut offsets = 0usize;
        for offset in &mut matches.offsets {
            let bits = offset.wrapping_sub(FIRST_OFFSET);
            *offset = bits >> 4 & 0xff | (bits & 15) << 8;
        }
        let is_new = matches.sources.map(|from| u8::from(from == source::NEW));
        for (&offset, &is_new) in matches.offsets.iter().zip(&is_new) {
            offsets %= WORDS;
            symbols.offsets[offsets] = offset.to_le_bytes();
            offsets += usize::from(is_new);
        }
        symbols.offsets[offsets] = [0; 2];
        symbols.literals[literals..][..STREAMS].fill(0);
        (offsets, literals)
    }
}

/// Returns where it ends.
#[inline(always)]
fn write_stream<const S: usize>(
    parts: &[&mut [Row]; 3],
    codes: &[[&Code; STREAMS]; 3],
    out: &mut Output,
    start: usize,
) -> usize {
    let mut writer = Writer::new(out, start);
    for (rows, codes) in parts.iter().zip(codes) {
        writer.write::<S>(rows, codes[S]);
    }
    writer.finish()
}

pub struct Decoder {
    symbols: Symbols,
    streams: Padded,
    /// A word of zeroes, the page, and the zeroes at which any offset that is too far
    /// arrives. So nothing of the last page can get into this one.
    page: [u8; 8 + 2 * PAGE_SIZE],
}

impl Default for Decoder {
    fn default() -> Self {
        Self {
            symbols: Symbols::default(),
            streams: [0; _],
            page: [0; _],
        }
    }
}

impl Decoder {
    pub fn decompress(&mut self, payload: &[u8], page: &mut Page) -> Option<()> {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = vectors::Avx2::detect() {
            return avx2.enable(
                #[inline(always)]
                || self.decompress_with(avx2, payload, page),
            );
        }
        self.decompress_with(Portable, payload, page)
    }

    #[inline(always)]
    fn decompress_with(
        &mut self,
        vectors: impl Vectors,
        payload: &[u8],
        page: &mut Page,
    ) -> Option<()> {
        let (header, streams) = payload.split_first_chunk()?;
        let header = Header::decode(*header);
        self.streams[..PAGE_SIZE - 8]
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
        let ([tokens, offsets, literals], codes) = (self.symbols.rows(&header)?, header.codes()?);
        reader.read(tokens, codes[0]);
        reader.read(offsets, codes[1]);
        reader.read(literals, codes[2]);
        if reader.ends() != bounds[1..] {
            return None;
        }
        let (offsets, literals) = self.join(vectors);
        page.copy_from_slice(&self.page[8..][..PAGE_SIZE]);
        (offsets.div_ceil(2) == header.offset_rows
            && literals.div_ceil(STREAMS) == header.literal_rows)
            .then_some(())
    }

    /// Makes the page from the symbols. Returns how many offsets and literals that took.
    #[inline(always)]
    fn join(&mut self, vectors: impl Vectors) -> (usize, usize) {
        let Self { symbols, page, .. } = self;
        // By the number of offsets so far: the last of them, less the least.
        let mut lasts = [0u16; 2 * WORDS];
        for (offset, &[high, low]) in lasts[1..=WORDS].iter_mut().zip(&symbols.offsets) {
            *offset = u16::from(high) << 4 | u16::from(low & 15);
        }
        // The farthest offsets wrap around to the last word.
        page[PAGE_SIZE..][..8].fill(0);
        let (mut offsets, mut literals) = (0usize, 0usize);
        for (eight, tokens) in symbols.tokens.as_chunks::<8>().0.iter().enumerate() {
            for (word, &token) in tokens.iter().enumerate() {
                let (token, position) = (usize::from(token), 64 * eight + 8 * word);
                // In a sound payload, the remainders only spare checks.
                offsets = offsets.wrapping_add(RECIPES.offsets[token]) % (2 * WORDS);
                literals %= PAGE_SIZE;
                let back = usize::from(lasts[offsets]) & RECIPES.offset_mask[token];
                let earlier = page[position.wrapping_sub(back) % (2 * PAGE_SIZE)..].first_chunk();
                let next = symbols.literals[literals..].first_chunk();
                let (earlier, next) = earlier.zip(next).expect("they are padded");
                let word = vectors.pick(*earlier, *next, RECIPES.unpack[token]);
                page[8 + position..][..8].copy_from_slice(&word);
                literals = literals.wrapping_add(RECIPES.literals[token]);
            }
        }
        (offsets, literals)
    }
}
