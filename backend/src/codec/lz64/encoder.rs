//! From a page to a payload.

use super::huffman::{Code, Row, STREAMS, Writer};
use super::layout::{
    HEADER_LEN, Header, LITERAL_CODES, Symbols, TOKEN_CODES, offset_of, offset_symbols,
};
use super::matcher::{Matcher, source};
use super::tokens::{COVERING, MASKS};
use super::vectors::{InstructionSet, Vectors, Work};
use crate::codec::{Output, PAGE_SIZE, Page};

#[derive(Default)]
pub struct Encoder {
    pub(super) instructions: InstructionSet,
    matcher: Matcher,
    symbols: Symbols,
}

struct Compress<'a>(&'a mut Encoder, &'a Page, &'a mut Output);

impl Work for Compress<'_> {
    type Output = Option<usize>;

    #[inline(always)]
    fn run(self, vectors: impl Vectors) -> Option<usize> {
        let Self(encoder, page, out) = self;
        let mut header = encoder.split(vectors, page);
        let (codes, parts) = (header.codes(), encoder.symbols.rows(&header)?);
        let first = write_stream::<0>(&parts, &codes, out, HEADER_LEN);
        let second = write_stream::<1>(&parts, &codes, out, first);
        let third = write_stream::<2>(&parts, &codes, out, second);
        let end = write_stream::<3>(&parts, &codes, out, third);
        header.lens = [first - HEADER_LEN, second - first, third - second];
        out[..HEADER_LEN].copy_from_slice(&header.encode()?);
        Some(end).filter(|&end| end < PAGE_SIZE)
    }
}

impl Encoder {
    /// Fills the start of `out` and returns its length. `None` if that is not under a page.
    pub fn compress(&mut self, page: &Page, out: &mut Output) -> Option<usize> {
        self.instructions.run(Compress(self, page, out))
    }

    /// Fills the symbols, and chooses their codes.
    #[inline(always)]
    fn split(&mut self, vectors: impl Vectors, page: &Page) -> Header {
        let (mut matches, symbols) = (self.matcher.find(vectors, page), &mut self.symbols);
        symbols.tokens = vectors.translate(&COVERING, &matches.sources, &matches.misses);
        let masks = vectors.translate(&MASKS, &[0; _], &symbols.tokens);
        let words = page.as_chunks().0.try_into().expect("a page has so many");
        let literals = vectors.pack_literals(words, &masks, &mut symbols.literals);
        symbols.literals[literals..][..STREAMS].fill(0);

        for (offset, from) in matches.offsets.iter_mut().zip(&mut matches.sources) {
            (*offset, *from) = (offset_symbols(*offset), (*from == source::NEW).into());
        }
        let offsets =
            vectors.pack_offsets(&matches.offsets, &matches.sources, &mut symbols.offsets);
        symbols.offsets[offsets] = 0;
        let is_unaligned = |&symbols: &u16| u16::from(!offset_of(symbols).is_multiple_of(4));
        let unaligned = symbols.offsets[..offsets]
            .iter()
            .map(is_unaligned)
            .fold(0, u16::wrapping_add);
        Header {
            token_code: TOKEN_CODES.best_for(&symbols.tokens),
            offset_code: usize::from(4 * usize::from(unaligned) > offsets),
            literal_code: LITERAL_CODES.best_for(&symbols.literals[..literals]),
            offset_rows: offsets.div_ceil(2),
            literal_rows: literals.div_ceil(STREAMS),
            lens: [0; _],
        }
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
