//! The layout of a payload.
//!
//! ```text
//! header (8) | four bit streams
//! ```
//!
//! Each stream has its share of the 512 tokens, then of the offsets, then of the literals.
//! An offset, less 8, is two symbols: its high eight bits and its low four. Offsets and
//! literals are padded to whole rows of four symbols.

use zerocopy::IntoBytes;

use super::huffman::{Code, Family, Row, STREAMS};
use super::matcher::FIRST_OFFSET;
use super::tables;
use super::vectors::{Bytes, Literals, Offsets};

pub static TOKEN_CODES: Family<32> = Family::new(tables::TOKEN_LENS);
pub static LITERAL_CODES: Family<32> = Family::new(tables::LITERAL_LENS);
static HIGH_OFFSET_CODE: Code = Code::new(tables::HIGH_OFFSET_LENS[0]);
/// For offsets that are mostly multiples of four, and for others.
static LOW_OFFSET_CODES: Family<2> = Family::new(tables::LOW_OFFSET_LENS);

pub const HEADER_LEN: usize = 8;
/// The header's fields, from its lowest bit, have these widths.
const FIELD_BITS: [u32; 8] = [5, 1, 5, 9, 11, 11, 11, 11];

pub struct Header {
    pub token_code: usize,
    pub offset_code: usize,
    pub literal_code: usize,
    pub offset_rows: usize,
    pub literal_rows: usize,
    /// The bytes in each stream but the last.
    pub lens: [usize; STREAMS - 1],
}

impl Header {
    /// `None` if a field is too large.
    pub fn encode(&self) -> Option<[u8; HEADER_LEN]> {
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

    pub fn decode(bytes: [u8; HEADER_LEN]) -> Self {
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
    pub fn codes(&self) -> [[&'static Code; STREAMS]; 3] {
        let (high, low) = (&HIGH_OFFSET_CODE, &LOW_OFFSET_CODES.codes[self.offset_code]);
        [
            [&TOKEN_CODES.codes[self.token_code]; STREAMS],
            [high, low, high, low],
            [&LITERAL_CODES.codes[self.literal_code]; STREAMS],
        ]
    }
}

/// A page between the matcher and the codes.
#[repr(C, align(64))]
pub struct Symbols {
    pub tokens: Bytes,
    /// Each as [`offset_symbols`] gives it.
    pub offsets: Offsets,
    pub literals: Literals,
}

impl Default for Symbols {
    fn default() -> Self {
        Self {
            tokens: [0; _],
            offsets: [0; _],
            literals: [0; _],
        }
    }
}

impl Symbols {
    /// `None` if the header counts more than there is room for.
    #[inline(always)]
    pub fn rows(&mut self, header: &Header) -> Option<[&mut [Row]; 3]> {
        Some([
            self.tokens.as_chunks_mut().0,
            self.offsets
                .as_mut_bytes()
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

/// An offset's two symbols, as they lie in memory.
#[inline(always)]
pub fn offset_symbols(offset: u16) -> u16 {
    let bits = offset.wrapping_sub(FIRST_OFFSET);
    (bits >> 4 & 0xff | (bits & 15) << 8).to_le()
}

#[inline(always)]
pub fn offset_of(symbols: u16) -> u16 {
    let bits = u16::from_le(symbols);
    ((bits & 0xff) << 4 | bits >> 8 & 15) + FIRST_OFFSET
}
