//! The passes that need vector instructions, in portable code. The compiler vectorises the
//! codec's other passes for whichever set it is instantiated with.

use crate::codec::PAGE_SIZE;

pub const WORDS: usize = PAGE_SIZE / 8;

pub type Word = [u8; 8];
pub type Words = [Word; WORDS];
/// A byte for each word of a page.
pub type Bytes = [u8; WORDS];
// These two have room for a vector past the end of the most that a page needs.
pub type Literals = [u8; PAGE_SIZE + 64];
pub type Offsets = [u16; WORDS + 32];

/// A mask has a bit for each byte of a word. A flag is 0 or 1.
pub trait Vectors: Copy {
    /// The mask of the bytes in which the words are equal.
    #[inline(always)]
    fn equal_bytes(self, left: Word, right: Word) -> u8 {
        const LOW_BITS: u64 = u64::from_le_bytes([0x7f; 8]);
        let bits = u64::from_le_bytes(left) ^ u64::from_le_bytes(right);
        let top_bits = !((bits & LOW_BITS).wrapping_add(LOW_BITS) | bits | LOW_BITS);
        // The product gathers them in its highest byte.
        (top_bits.wrapping_mul(0x0002_0408_1020_4081) >> 56) as u8
    }

    /// For each pair of words, the mask of the bytes in which they differ.
    #[inline(always)]
    fn differences(self, left: &Words, right: &Words) -> Bytes {
        std::array::from_fn(|index| !self.equal_bytes(left[index], right[index]))
    }

    /// Looks each of `bytes` up, in the table that the same one of `choices` names.
    #[inline(always)]
    fn translate<const N: usize>(
        self,
        tables: &[[u8; 256]; N],
        choices: &Bytes,
        bytes: &Bytes,
    ) -> Bytes {
        std::array::from_fn(|index| {
            tables[usize::from(choices[index]) % N][usize::from(bytes[index])]
        })
    }

    /// Puts the masked bytes of `words` end to end. Returns how many there are.
    #[inline(always)]
    fn pack_literals(self, words: &Words, masks: &Bytes, out: &mut Literals) -> usize {
        let mut len = 0;
        for (word, mask) in words.iter().zip(masks) {
            for (at, &byte) in word.iter().enumerate() {
                out[len] = byte;
                len += usize::from(mask >> at & 1);
            }
        }
        len
    }

    /// The reverse, with zeroes for the other bytes.
    #[inline(always)]
    fn spread_literals(self, literals: &Literals, masks: &Bytes, out: &mut Words) -> usize {
        let mut len = 0;
        for (word, mask) in out.iter_mut().zip(masks) {
            for (at, byte) in word.iter_mut().enumerate() {
                *byte = literals[len] * (mask >> at & 1);
                len += usize::from(mask >> at & 1);
            }
        }
        len
    }

    /// Puts the flagged offsets end to end. Returns how many there are.
    #[inline(always)]
    fn pack_offsets(self, offsets: &[u16; WORDS], flags: &Bytes, out: &mut Offsets) -> usize {
        let mut len = 0;
        for (&offset, &flag) in offsets.iter().zip(flags) {
            // The remainder only spares a check.
            len %= WORDS;
            out[len] = offset;
            len += usize::from(flag);
        }
        len
    }

    /// Gives each word the offset whose index is the number of flags up to and with its
    /// own. Returns the number of all.
    #[inline(always)]
    fn spread_offsets(self, offsets: &Offsets, flags: &Bytes, out: &mut [u16; WORDS]) -> usize {
        let mut len = 0;
        for (offset, &flag) in out.iter_mut().zip(flags) {
            len = len % WORDS + usize::from(flag & 1);
            *offset = offsets[len];
        }
        len
    }
}

#[derive(Clone, Copy)]
pub struct Portable;

impl Vectors for Portable {}

/// A closure that is generic over the instructions.
pub trait Work {
    type Output;

    fn run(self, vectors: impl Vectors) -> Self::Output;
}
