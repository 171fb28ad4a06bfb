//! The WK idea for 64-bit heaps: a word is often a recent one with other low bytes.
//!
//! Each word gets a four-bit tag, and is its own low bytes, or those of its XOR with
//! the word some distance back: the distance last used, or a new one. Naming a
//! distance, where WK names a dictionary entry, spares the decoder any hashing, and
//! makes arrays of like objects cost no distances at all. Neither direction has a
//! branch that depends on the data.
//!
//! ```text
//! for each word: a new distance - 1 (0 or 1), low bytes | tags (256)
//! ```
//!
//! The tags come last so that eight bytes can be read at any place before them. The
//! last distance is 1 at the start of each quarter of the page, so that the encoder can
//! work on all four at once.

use std::hint::select_unpredictable as select;

use super::page::{Output, PAGE_SIZE, Page};

const WORDS: usize = PAGE_SIZE / 8;
const QUARTER: usize = WORDS / 4;
const TAG_BYTES: usize = WORDS / 2;
/// Tags below this use the last distance.
const LITERAL: u8 = 4;
/// Tags from this on have a new distance.
const NEW: u8 = 11;
/// The low bytes that each tag has.
const LOW_BYTES: [u8; 16] = [0, 1, 2, 3, 0, 1, 2, 3, 4, 6, 8, 0, 1, 2, 3, 4];

type Words = [[u8; 8]; WORDS];
/// A byte for each word.
type Notes = [u8; WORDS];

/// The encoder's working memory.
pub struct Workspace {
    /// Each word XOR the one at the last distance, itself, and XOR the one at the new.
    forms: [Words; 3],
}

impl Default for Workspace {
    fn default() -> Self {
        Self {
            forms: [[[0; 8]; WORDS]; 3],
        }
    }
}

pub fn compress(page: &Page, space: &mut Workspace, out: &mut Output) -> usize {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has the feature.
        return unsafe { compress_avx2(page, space, out) };
    }
    encode(page, space, out, portable_widths)
}

/// How many bytes of each word are left without its leading zeroes.
fn portable_widths(words: &Words) -> Notes {
    words.map(|word| 8 - u64::from_le_bytes(word).leading_zeros() as u8 / 8)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn compress_avx2(page: &Page, space: &mut Workspace, out: &mut Output) -> usize {
    use std::arch::x86_64::{_mm256_cmpeq_epi8, _mm256_movemask_epi8, _mm256_setzero_si256};

    encode(page, space, out, |words| {
        // First a bit for each byte that is zero, and then the width.
        let mut notes = [0; WORDS];
        for (bits, &four) in notes
            .as_chunks_mut()
            .0
            .iter_mut()
            .zip(words.as_flattened().as_chunks::<32>().0)
        {
            *bits = _mm256_movemask_epi8(_mm256_cmpeq_epi8(
                zerocopy::transmute!(four),
                _mm256_setzero_si256(),
            ))
            .to_le_bytes();
        }
        for note in &mut notes {
            *note = (0..8).fold(0u8, |width, byte| {
                width.wrapping_add(u8::from(!*note >= 1 << byte))
            });
        }
        notes
    })
}

/// In passes over the whole page, so that most of the work is done by vectors. A
/// choice is its length in the high four bits and its tag in the low, so that the least
/// is the best; 255 is impossible.
#[inline(always)]
fn encode(
    page: &Page,
    space: &mut Workspace,
    out: &mut Output,
    widths: impl Fn(&Words) -> Notes,
) -> usize {
    let [same, literal, new] = &mut space.forms;
    literal.as_flattened_mut().copy_from_slice(page);
    let word = |index: usize| u64::from_le_bytes(literal[index % WORDS]);

    let hashes: Notes = std::array::from_fn(|index| {
        let upper = word(index) >> 16;
        ((upper as u32 ^ (upper >> 29) as u32).wrapping_mul(0x9e37_79b1) >> 24) as u8
    });
    // By that hash of its upper bytes, where each kind of word was last seen, modulo 256.
    let (mut seen, mut backs) = ([0u8; 256], [0u8; WORDS]);
    for_each_note(&hashes, |index, hash| {
        backs[index] = std::mem::replace(&mut seen[usize::from(hash)], index as u8)
    });
    for (index, back) in backs.iter_mut().enumerate() {
        *back = (index as u8).wrapping_sub(1).wrapping_sub(*back);
    }
    for index in 0..WORDS {
        new[index] = (word(index) ^ word(index.wrapping_sub(1).wrapping_sub(backs[index].into())))
            .to_le_bytes();
    }
    let (literal_widths, mut new_widths) = (widths(literal), widths(new));
    new_widths[0] = 8;
    let mut choices: Notes = std::array::from_fn(|index| {
        let (literal, new) = (literal_widths[index] & 15, new_widths[index] & 15);
        let as_literal = match literal {
            ..=4 => literal << 4 | (LITERAL + literal),
            5 | 6 => 6 << 4 | (LITERAL + 5),
            _ => 8 << 4 | (LITERAL + 6),
        };
        as_literal.min(if new <= 4 {
            (new + 1) << 4 | (NEW + new)
        } else {
            u8::MAX
        })
    });

    // For each choice so far, the most that the last distance can leave and still win.
    // A literal leaves the distance alone, whichever wins.
    const LIMITS: [u64; 16] = {
        let mut limits = [u64::MAX; 16];
        (limits[11], limits[12]) = (0xff, 0xffff);
        (limits[13], limits[14], limits[15]) = (0xff_ffff, 0xff_ffff, 0xff_ffff);
        limits
    };
    let mut lasts = [0usize; 4];
    for step in 0..QUARTER {
        for (quarter, last) in lasts.iter_mut().enumerate() {
            let index = quarter * QUARTER + step;
            let difference = word(index) ^ word(index.wrapping_sub(1).wrapping_sub(*last));
            same[index] = difference.to_le_bytes();
            *last = select(
                difference > LIMITS[usize::from(choices[index] & 15)],
                backs[index].into(),
                *last,
            );
        }
    }
    let mut same_widths = widths(same);
    same_widths[0] = 8;
    // Each word's length in the high four bits, and its form in the low.
    let mut plans = [0; WORDS];
    for ((choice, plan), width) in choices.iter_mut().zip(&mut plans).zip(same_widths) {
        *choice = (*choice).min(if width <= 3 {
            width << 4 | width
        } else {
            u8::MAX
        });
        *plan =
            *choice & 0xf0 | (u8::from(*choice & 15 >= LITERAL) + u8::from(*choice & 15 >= NEW));
    }

    for (bytes, back) in new.iter_mut().zip(backs) {
        *bytes = (u64::from_le_bytes(*bytes) << 8 | u64::from(back)).to_le_bytes();
    }
    let mut len = 0usize;
    for_each_note(&plans, |index, plan| {
        // No word starts past the page's length, so the remainder only spares a check.
        out[len % PAGE_SIZE..][..8].copy_from_slice(&space.forms[usize::from(plan & 3)][index]);
        len = len.wrapping_add(usize::from(plan >> 4));
    });
    for (byte, pair) in out[len..][..TAG_BYTES]
        .iter_mut()
        .zip(choices.as_chunks::<2>().0)
    {
        *byte = pair[0] & 15 | pair[1] << 4;
    }
    len + TAG_BYTES
}

/// Loads eight notes at a time. Where `work` stores depends on them, and this way the
/// processor knows that early.
#[inline(always)]
fn for_each_note(notes: &Notes, mut work: impl FnMut(usize, u8)) {
    for group in 0..WORDS / 8 {
        let eight = std::hint::black_box(u64::from_le_bytes(notes.as_chunks().0[group]));
        for at in 0..8 {
            work(8 * group + at, (eight >> (8 * at)) as u8);
        }
    }
}

/// What a tag means to the decoder.
#[derive(Clone, Copy)]
#[repr(align(32))]
struct Recipe {
    low_mask: u64,
    earlier_mask: u64,
    len: usize,
    is_new: bool,
}

static RECIPES: [Recipe; 16] = {
    let mut recipes = [Recipe {
        low_mask: 0,
        earlier_mask: 0,
        len: 0,
        is_new: false,
    }; 16];
    let mut tag = 0;
    while tag < 16 {
        let (low, is_new) = (LOW_BYTES[tag as usize] as usize, tag >= NEW);
        recipes[tag as usize] = Recipe {
            low_mask: ((1u128 << (8 * low)) - 1) as u64,
            earlier_mask: if tag < LITERAL || is_new { u64::MAX } else { 0 },
            len: low + is_new as usize,
            is_new,
        };
        tag += 1;
    }
    recipes
};

/// A distance that reaches before the page wraps around within it.
pub fn decompress(payload: &[u8], page: &mut Page) -> Option<()> {
    let (data, packed) = payload.split_last_chunk::<TAG_BYTES>()?;
    let mut tags = [0u8; WORDS];
    for (pair, byte) in tags.as_chunks_mut().0.iter_mut().zip(packed) {
        *pair = [byte & 15, byte >> 4];
    }
    let words: &mut [[u8; 8]] = page.as_chunks_mut().0;
    let mut at = 0;
    for start in (0..WORDS).step_by(QUARTER) {
        let mut last = 0;
        for index in start..start + QUARTER {
            let recipe = &RECIPES[usize::from(tags[index] & 15)];
            let bytes = u64::from_le_bytes(*payload.get(at..)?.first_chunk()?);
            last = select(recipe.is_new, usize::from(bytes as u8), last);
            let low = select(recipe.is_new, bytes >> 8, bytes) & recipe.low_mask;
            let earlier =
                u64::from_le_bytes(words[index.wrapping_sub(1).wrapping_sub(last) % WORDS]);
            words[index] = (low ^ earlier & recipe.earlier_mask).to_le_bytes();
            at = at.wrapping_add(recipe.len);
        }
    }
    (at == data.len()).then_some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_vectorised_encoder_equals_the_portable_one_and_decodes() {
        let mut space = Workspace::default();
        for seed in 0..2000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let any_width =
                |rng: &mut fastrand::Rng| rng.u64(..).checked_shr(rng.u32(..80)).unwrap_or(0);
            let object: Vec<u64> = (0..rng.usize(1..300))
                .map(|_| any_width(&mut rng))
                .collect();
            let changes = rng.u8(..);
            let words: Words = std::array::from_fn(|index| {
                let change = if rng.u8(..) < changes {
                    any_width(&mut rng)
                } else {
                    0
                };
                (object[index % object.len()] ^ change).to_le_bytes()
            });
            let page: Page = words.as_flattened().try_into().unwrap();
            let [mut fast, mut portable] = [[0; size_of::<Output>()]; 2];
            let lens = (
                compress(&page, &mut space, &mut fast),
                encode(&page, &mut space, &mut portable, portable_widths),
            );
            assert_eq!(fast[..lens.0], portable[..lens.1], "seed {seed}");
            let mut decoded = [0xee; PAGE_SIZE];
            assert!(
                decompress(&fast[..lens.0], &mut decoded).is_some() && decoded == page,
                "seed {seed}"
            );
        }
    }
}
