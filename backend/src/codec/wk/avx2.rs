//! WKdm's encoder, eight words at a time.
//!
//! An entry always ends up holding the last word that hashed to it, whatever that
//! word's tag. So only the look-ups are serial, and they need no branch; hashing
//! before them, and sorting into streams after them, are vector work.

use std::arch::x86_64::*;

use zerocopy::transmute;

use super::streams::{HASH_FACTOR, LOW_BITS, LOW_MASK, Stream, Streams, WORDS};
use crate::codec::page::{Output, Page};

/// For each set of lanes, the order that brings them to the front.
static GATHER: [[u32; 8]; 256] = {
    let mut orders = [[0; 8]; 256];
    let mut lanes = 0;
    while lanes < 256 {
        let (mut left, mut place) = (lanes as u32, 0);
        while left != 0 {
            orders[lanes][place] = left.trailing_zeros();
            left &= left - 1;
            place += 1;
        }
        lanes += 1;
    }
    orders
};

#[target_feature(enable = "avx2,popcnt")]
pub fn compress(page: &Page, out: &mut Output) -> usize {
    let vectors: &[[u8; 32]] = page.as_chunks().0;
    let zero = _mm256_setzero_si256();
    let low_mask = _mm256_set1_epi32(LOW_MASK as i32);

    // A zero word goes to a seventeenth entry, and so disturbs no other.
    let mut indices = [0u32; WORDS];
    for (indices, &bytes) in indices.as_chunks_mut::<8>().0.iter_mut().zip(vectors) {
        let words: __m256i = transmute!(bytes);
        let upper = _mm256_srli_epi32::<{ LOW_BITS as i32 }>(words);
        let hashes = _mm256_srli_epi32::<28>(_mm256_mullo_epi32(
            upper,
            _mm256_set1_epi32(HASH_FACTOR as i32),
        ));
        let aside = _mm256_and_si256(_mm256_cmpeq_epi32(words, zero), _mm256_set1_epi32(16));
        *indices = transmute!(_mm256_or_si256(hashes, aside));
    }

    let (mut recent, mut found) = ([0u32; 32], [0u32; WORDS]);
    for ((found, &index), &word) in found.iter_mut().zip(&indices).zip(page.as_chunks().0) {
        *found = std::mem::replace(&mut recent[index as usize % 32], u32::from_le_bytes(word));
    }

    let mut streams = Streams::EMPTY;
    let lanes = |test: __m256i| _mm256_movemask_ps(_mm256_castsi256_ps(test)) as u8;
    for (at, &bytes) in vectors.iter().enumerate() {
        let words: __m256i = transmute!(bytes);
        let difference = _mm256_xor_si256(words, transmute!(found.as_chunks::<8>().0[at]));
        let nonzero = !lanes(_mm256_cmpeq_epi32(words, zero));
        let inexact = nonzero & !lanes(_mm256_cmpeq_epi32(difference, zero));
        let hits = nonzero
            & lanes(_mm256_cmpeq_epi32(
                _mm256_andnot_si256(low_mask, difference),
                zero,
            ));
        streams.tags.as_chunks_mut().0[at] = (spread(hits) | spread(inexact) << 1).to_le_bytes();
        push(&mut streams.missed, words, nonzero & !hits);
        push(
            &mut streams.indices,
            transmute!(indices.as_chunks::<8>().0[at]),
            hits,
        );
        push(
            &mut streams.lows,
            _mm256_and_si256(words, low_mask),
            hits & inexact,
        );
    }
    streams.pack(out)
}

#[target_feature(enable = "avx2,popcnt")]
fn push(stream: &mut Stream, values: __m256i, lanes: u8) {
    let gathered: [u32; 8] = transmute!(_mm256_permutevar8x32_epi32(
        values,
        transmute!(GATHER[usize::from(lanes)])
    ));
    stream.values[stream.len..][..8].copy_from_slice(&gathered);
    stream.len += lanes.count_ones() as usize;
}

/// Moves bit `n` to bit `2n`.
fn spread(bits: u8) -> u16 {
    let bits = u16::from(bits);
    let bits = (bits | bits << 4) & 0x0f0f;
    let bits = (bits | bits << 2) & 0x3333;
    (bits | bits << 1) & 0x5555
}
