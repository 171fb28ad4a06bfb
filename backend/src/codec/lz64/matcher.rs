//! Choosing, for each word of a page, the earlier eight bytes that it is most like.
//!
//! It works in passes over the whole page, and no branch depends on the data. That is why
//! it is faster than LZ4, which mispredicts about once for each match.

use std::hint::select_unpredictable as select;

use super::vectors::{Vectors, WORDS, Word, Words};
use crate::codec::{PAGE_SIZE, Page};

/// Where a word's other bytes come from. The numbers are in the tables.
pub mod source {
    /// The last offset that was named.
    pub const REPEAT: u8 = 0;
    pub const ZERO: u8 = 1;
    /// The word before.
    pub const PREVIOUS: u8 = 2;
    /// An offset that is named now.
    pub const NEW: u8 = 3;
}

/// The least offset, and the one that a page starts by repeating.
pub const FIRST_OFFSET: u16 = 8;
const QUARTER: usize = WORDS / 4;

const HASH_BITS: u32 = 12;
/// A word is remembered two words later, since the word before is tried in any case.
const FIRST_LOOKED_UP: usize = 2;
/// A word is looked up by its four bytes from each of these on. The first finds strings
/// and small numbers, and the second finds pointers to the same region.
const KEYS: [usize; 2] = [0, 3];
/// The bytes of each word from which four are remembered. With the keys, these reach an
/// offset of any alignment. The keys go last, so that whole words are preferred.
const REMEMBERED: [usize; 5] = [1, 2, 4, KEYS[1], KEYS[0]];
/// About the bits that a literal byte costs, and a new offset of whole words or not.
const LITERAL_COST: u8 = 7;
const ALIGNED_COST: u8 = 7;
const UNALIGNED_COST: u8 = 13;

/// What was chosen for each word.
pub struct Matches {
    pub sources: [u8; WORDS],
    /// A bit for each byte that the source does not give.
    pub misses: [u8; WORDS],
    /// In bytes. It counts only where the source is [`source::NEW`].
    pub offsets: [u16; WORDS],
}

#[repr(C, align(64))]
pub struct Matcher {
    /// A word of zeroes, the page, and as many more bytes as let a masked index do
    /// without a check.
    padded: [u8; 8 + PAGE_SIZE + 56],
    /// Of the four bytes at `4 * index + plane`, as `[plane][index]`.
    hashes: [[u16; PAGE_SIZE / 4]; 4],
    /// By hash, where it was last seen.
    seen: [u16; 1 << HASH_BITS],
    /// The bytes that each word is being compared with.
    others: [Words; KEYS.len()],
}

impl Default for Matcher {
    fn default() -> Self {
        Self {
            padded: [0; _],
            hashes: [[0; _]; _],
            seen: [0; _],
            others: [[[0; 8]; _]; _],
        }
    }
}

/// The eight bytes from `position` on, less `back`, which is at most 8.
#[inline(always)]
fn word_at(padded: &[u8; 8 + PAGE_SIZE + 56], position: usize, back: usize) -> Word {
    *padded[position % PAGE_SIZE + 8 - back..]
        .first_chunk()
        .expect("it is padded")
}

#[inline(always)]
fn cost(misses: u8) -> u8 {
    (misses.count_ones() as u8).wrapping_mul(LITERAL_COST)
}

impl Matcher {
    #[inline(always)]
    pub fn find(&mut self, vectors: impl Vectors, page: &Page) -> Matches {
        let words: &Words = page.as_chunks().0.try_into().expect("a page has so many");
        self.padded[8..][..PAGE_SIZE].copy_from_slice(page);
        let zero = vectors.differences(words, &[[0; 8]; WORDS]);
        let found = self.look_up();
        let first = vectors.differences(words, &self.others[0]);
        let second = vectors.differences(words, &self.others[1]);
        let before = self
            .padded
            .as_chunks()
            .0
            .first_chunk()
            .expect("it is longer than a page");
        let previous = vectors.differences(words, before);

        let mut best = Matches {
            sources: [0; WORDS],
            misses: [0; WORDS],
            offsets: [0; WORDS],
        };
        // The most bytes that the last offset may miss and still win, and still be kept.
        let (mut wins, mut kept) = ([0u8; WORDS], [0u8; WORDS]);
        for index in 0..WORDS {
            let new = |misses: u8, offset: u16| {
                let naming = select(offset.is_multiple_of(8), ALIGNED_COST, UNALIGNED_COST);
                // The first words have nothing before them.
                let naming = select(index < FIRST_LOOKED_UP, 100, naming);
                cost(misses).wrapping_add(naming)
            };
            let offset =
                |key: usize| ((8 * index + KEYS[key]) as u16).wrapping_sub(found[key][index]);
            let offsets = [offset(0), offset(1)];
            let costs = [
                new(first[index], offsets[0]),
                new(second[index], offsets[1]),
            ];
            let is_second = costs[1] < costs[0];
            let is_previous = cost(previous[index]) < cost(zero[index]);
            let fixed = select(is_previous, previous[index], zero[index]);
            let least = costs[0].min(costs[1]);
            let is_new = least < cost(fixed);

            best.offsets[index] = select(is_second, offsets[1], offsets[0]);
            best.misses[index] = select(
                is_new,
                select(is_second, second[index], first[index]),
                fixed,
            );
            best.sources[index] = select(
                is_new,
                source::NEW,
                select(is_previous, source::PREVIOUS, source::ZERO),
            );
            wins[index] = least.min(cost(fixed)) / LITERAL_COST;
            kept[index] = select(is_new, wins[index], 8);
        }

        let repeated = self.follow_offsets(vectors, &best.offsets, &kept);
        for index in 0..WORDS {
            let repeats = repeated[index].count_ones() as u8 <= wins[index];
            best.sources[index] = select(repeats, source::REPEAT, best.sources[index]);
            best.misses[index] = select(repeats, repeated[index], best.misses[index]);
        }
        // Until a quarter names an offset, what it took for the last one is the word before.
        for sources in &mut best.sources.as_chunks_mut::<QUARTER>().0[1..] {
            for from in sources.iter_mut().take_while(|from| **from != source::NEW) {
                *from = select(*from == source::REPEAT, source::PREVIOUS, *from);
            }
        }
        best
    }

    /// For each key of each word, where it was last seen. Fills `others`.
    #[inline(always)]
    fn look_up(&mut self) -> [[u16; WORDS]; KEYS.len()] {
        let Self {
            padded,
            hashes,
            seen,
            others,
        } = self;
        for (plane, hashes) in hashes.iter_mut().enumerate() {
            for (hash, bytes) in hashes.iter_mut().zip(padded[8 + plane..].as_chunks().0) {
                let product = u32::from_le_bytes(*bytes).wrapping_mul(0x9e37_79b1);
                *hash = (product >> (32 - HASH_BITS)) as u16;
            }
        }
        let hash = |word: usize, byte: usize| {
            let hash = usize::from(hashes[byte % 4][2 * word + byte / 4]);
            // SAFETY: each hash is 0 or was made just above, with that many bits.
            unsafe { std::hint::assert_unchecked(hash < 1 << HASH_BITS) };
            hash
        };
        seen.fill(0);
        let mut found = [[0; WORDS]; KEYS.len()];
        for index in FIRST_LOOKED_UP..WORDS {
            let earlier = index - FIRST_LOOKED_UP;
            for byte in REMEMBERED {
                seen[hash(earlier, byte)] = (8 * earlier + byte) as u16;
            }
            for (key, byte) in KEYS.into_iter().enumerate() {
                let position = seen[hash(index, byte)];
                found[key][index] = position;
                others[key][index] = word_at(padded, position.into(), byte);
            }
        }
        found
    }

    /// The bytes of each word that the last offset misses. A word takes its own offset if
    /// they are over `kept`. Each quarter starts afresh, so that the processor can work
    /// on four at once.
    #[inline(always)]
    fn follow_offsets(
        &self,
        vectors: impl Vectors,
        offsets: &[u16; WORDS],
        kept: &[u8; WORDS],
    ) -> [u8; WORDS] {
        let (mut lasts, mut hits) = ([usize::from(FIRST_OFFSET); 4], [0; WORDS]);
        let needed = kept.map(|kept| 8u8.wrapping_sub(kept));
        for step in 0..QUARTER {
            for (quarter, last) in lasts.iter_mut().enumerate() {
                let index = quarter * QUARTER + step;
                let other = word_at(&self.padded, (8 * index + 8).wrapping_sub(*last), 8);
                hits[index] = vectors.equal_bytes(word_at(&self.padded, 8 * index, 0), other);
                let is_given_up = (hits[index].count_ones() as u8) < needed[index];
                *last = select(is_given_up, offsets[index].into(), *last);
            }
        }
        hits.map(|hits| !hits)
    }
}
