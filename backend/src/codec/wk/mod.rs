//! WKdm and WK4x4, after Wilson, Kaplan and Smaragdakis (1999), section 2.3.
//!
//! Each 32-bit word is zero, one of 16 recent words, one of them but for its low ten
//! bits, or a miss. The two differ in how the 16 are kept. The paper gives no hash
//! and no layout, so these are ours:
//!
//! ```text
//! two-bit tags (256) | missed words (4 each) | indices (4 bits each) | low bits (3 in 4 bytes)
//! ```

#[cfg(target_arch = "x86_64")]
mod avx2;
mod streams;

use self::streams::{HASH_FACTOR, LOW_BITS, LOW_MASK, Streams, TAG_BYTES};
use super::page::{Output, Page};

// Bit 0 of a tag says that the word has an index.
const ZERO: u8 = 0;
const EXACT: u8 = 1;
const MISS: u8 = 2;
const PARTIAL: u8 = 3;

/// Four bits that depend on the upper 22.
fn hash(word: u32) -> usize {
    ((word >> LOW_BITS).wrapping_mul(HASH_FACTOR) >> 28) as usize
}

/// How the 16 recent words are kept.
pub trait Policy {
    /// The entry that matches `word` in its upper bits, or else the one to give up for it.
    fn find(recent: &[u32; 16], word: u32) -> usize;
    /// Replaces that entry.
    fn update(recent: &mut [u32; 16], index: usize, word: u32);
}

pub struct DirectMapped;

impl Policy for DirectMapped {
    fn find(_: &[u32; 16], word: u32) -> usize {
        hash(word)
    }

    fn update(recent: &mut [u32; 16], index: usize, word: u32) {
        recent[index] = word;
    }
}

/// Four sets of four, each with its most recently used first.
pub struct FourByFour;

impl Policy for FourByFour {
    fn find(recent: &[u32; 16], word: u32) -> usize {
        let set = hash(word) & !3;
        (set..set + 3)
            .find(|&index| recent[index] ^ word <= LOW_MASK)
            .unwrap_or(set + 3)
    }

    fn update(recent: &mut [u32; 16], index: usize, word: u32) {
        let set = index & !3;
        for way in (set..index).rev() {
            recent[way + 1] = recent[way];
        }
        recent[set] = word;
    }
}

/// WKdm, vectorised where the processor allows. The output is the same either way.
pub fn compress_dm(page: &Page, out: &mut Output) -> usize {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("popcnt") {
        // SAFETY: the processor has both features.
        return unsafe { avx2::compress(page, out) };
    }
    compress::<DirectMapped>(page, out)
}

/// The portable encoder.
pub fn compress<P: Policy>(page: &Page, out: &mut Output) -> usize {
    let (mut streams, mut recent) = (Streams::EMPTY, [0; 16]);
    for (at, word) in page
        .as_chunks()
        .0
        .iter()
        .copied()
        .map(u32::from_le_bytes)
        .enumerate()
    {
        if word == 0 {
            continue;
        }
        let index = P::find(&recent, word);
        let tag = match recent[index] ^ word {
            0 => EXACT,
            1..=LOW_MASK => PARTIAL,
            _ => MISS,
        };
        match tag {
            MISS => streams.missed.push(word),
            _ => streams.indices.push(index as u32),
        }
        if tag == PARTIAL {
            streams.lows.push(word & LOW_MASK);
        }
        streams.tags[at / 4] |= tag << (at % 4 * 2);
        P::update(&mut recent, index, word);
    }
    streams.pack(out)
}

pub fn decompress<P: Policy>(payload: &[u8], page: &mut Page) -> Option<()> {
    let (tags, rest) = payload.split_first_chunk::<TAG_BYTES>()?;
    let count = |pick: fn(u64) -> u64| -> usize {
        let picked = tags
            .as_chunks()
            .0
            .iter()
            .map(|&bits| pick(u64::from_le_bytes(bits)) & 0x5555_5555_5555_5555);
        picked.map(|bits| bits.count_ones() as usize).sum()
    };
    let (missed, rest) = rest.split_at_checked(4 * count(|bits| bits >> 1 & !bits))?;
    let (indices, lows) = rest.split_at_checked(count(|bits| bits).div_ceil(2))?;
    if lows.len() != 4 * count(|bits| bits >> 1 & bits).div_ceil(3) {
        return None;
    }
    let word_at = |bytes: &[u8], index: usize| {
        bytes
            .as_chunks()
            .0
            .get(index)
            .copied()
            .map(u32::from_le_bytes)
    };

    let (mut recent, mut misses, mut hits, mut partials) = ([0; 16], 0, 0, 0);
    for (at, bytes) in page.as_chunks_mut().0.iter_mut().enumerate() {
        let (index, word) = match tags[at / 4] >> (at % 4 * 2) & 3 {
            ZERO => {
                *bytes = [0; 4];
                continue;
            }
            MISS => {
                let word = word_at(missed, misses)?;
                misses += 1;
                (P::find(&recent, word), word)
            }
            tag => {
                let index = usize::from(indices.get(hits / 2)? >> (hits % 2 * 4) & 15);
                hits += 1;
                let mut word = recent[index];
                if tag == PARTIAL {
                    word = word & !LOW_MASK
                        | word_at(lows, partials / 3)? >> (partials % 3 * LOW_BITS as usize)
                            & LOW_MASK;
                    partials += 1;
                }
                (index, word)
            }
        };
        P::update(&mut recent, index, word);
        *bytes = word.to_le_bytes();
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::streams::WORDS;
    use super::*;

    fn page_of(word: impl FnMut(usize) -> u32) -> Page {
        std::array::from_fn::<_, WORDS, _>(word)
            .map(u32::to_le_bytes)
            .as_flattened()
            .try_into()
            .unwrap()
    }

    fn len<P: Policy>(page: &Page) -> usize {
        compress::<P>(page, &mut [0; size_of::<Output>()])
    }

    #[test]
    fn each_kind_of_word_costs_what_the_paper_says() {
        // Two bits for a zero; four more for an index; ten more for the low bits.
        assert_eq!(len::<DirectMapped>(&page_of(|_| 0)), 256);
        assert_eq!(
            len::<DirectMapped>(&page_of(|_| 0xdead_beef)),
            256 + 4 + 512
        );
        assert_eq!(
            len::<DirectMapped>(&page_of(|at| 0xdead_0000 + at as u32)),
            256 + 4 + 512 + 1364
        );
        assert_eq!(
            len::<DirectMapped>(&page_of(|at| (at as u32 + 1) << 10)),
            256 + 4096
        );
    }

    #[test]
    fn four_ways_hold_words_that_evict_each_other_when_direct_mapped() {
        let rivals: Vec<u32> = (1..)
            .map(|upper| upper << LOW_BITS)
            .filter(|&word| hash(word) == 5)
            .take(4)
            .collect();
        let page = page_of(|at| rivals[at % 4]);
        assert_eq!(
            (len::<DirectMapped>(&page), len::<FourByFour>(&page)),
            (256 + 4096, 256 + 16 + 510)
        );
    }

    #[test]
    fn the_vectorised_encoder_equals_the_portable_one() {
        for seed in 0..2000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let uppers: Vec<u32> = (0..rng.usize(1..40))
                .map(|_| rng.u32(..) >> rng.u32(..32))
                .collect();
            let (zeroes, noise) = (rng.u8(..), rng.u32(..=11));
            let page = page_of(|_| {
                if rng.u8(..) < zeroes {
                    0
                } else {
                    uppers[rng.usize(..uppers.len())] ^ rng.u32(..1 << noise)
                }
            });
            let [mut fast, mut portable] = [[0; size_of::<Output>()]; 2];
            let lens = (
                compress_dm(&page, &mut fast),
                compress::<DirectMapped>(&page, &mut portable),
            );
            assert_eq!(fast[..lens.0], portable[..lens.1], "seed {seed}");
        }
    }
}
