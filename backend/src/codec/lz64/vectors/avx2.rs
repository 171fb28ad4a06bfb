//! The passes with AVX2, and the bit instructions that came with it.

use std::arch::x86_64::{
    __m128i, _mm_cmpeq_epi8, _mm_cvtsi64_si128, _mm_cvtsi128_si64, _mm_movemask_epi8,
    _mm_shuffle_epi8, _mm256_cmpeq_epi8, _mm256_movemask_epi8,
};

use zerocopy::transmute;

use super::passes::{Bytes, Literals, Vectors, WORDS, Word, Words, Work};
use crate::codec::PAGE_SIZE;

/// By mask, the shuffles that pack a word's bytes and that spread them. The top bit
/// gives a zero.
static SHUFFLES: [[Word; 256]; 2] = {
    let (mut shuffles, mut mask) = ([[[0x80; 8]; 256]; 2], 0);
    while mask < 256 {
        let (mut len, mut byte) = (0, 0);
        while byte < 8 {
            if mask >> byte & 1 == 1 {
                (shuffles[0][mask][len], shuffles[1][mask][byte]) = (byte as u8, len as u8);
                len += 1;
            }
            byte += 1;
        }
        mask += 1;
    }
    shuffles
};

/// Proof that the processor has the instructions.
#[derive(Clone, Copy)]
pub struct Avx2(());

impl Avx2 {
    pub fn detect() -> Option<Self> {
        let has_all = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("lzcnt")
            && is_x86_feature_detected!("popcnt");
        has_all.then_some(Self(()))
    }

    pub fn run<W: Work>(self, work: W) -> W::Output {
        #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
        fn run<W: Work>(avx2: Avx2, work: W) -> W::Output {
            work.run(avx2)
        }
        // SAFETY: `self` proves that the processor has the features.
        unsafe { run(self, work) }
    }

    #[inline(always)]
    fn shuffle(self, word: Word, shuffle: Word) -> Word {
        // SAFETY: `self` proves that the processor has AVX2, and so SSSE3.
        unsafe { _mm_cvtsi128_si64(_mm_shuffle_epi8(widen(word), widen(shuffle))).to_le_bytes() }
    }
}

#[inline(always)]
fn widen(word: Word) -> __m128i {
    // SAFETY: every x86-64 has SSE2.
    unsafe { _mm_cvtsi64_si128(i64::from_le_bytes(word)) }
}

impl Vectors for Avx2 {
    #[inline(always)]
    fn equal_bytes(self, left: Word, right: Word) -> u8 {
        // SAFETY: every x86-64 has SSE2.
        unsafe { _mm_movemask_epi8(_mm_cmpeq_epi8(widen(left), widen(right))) as u8 }
    }

    #[inline(always)]
    fn differences(self, left: &Words, right: &Words) -> Bytes {
        let mut masks = [0; WORDS];
        let (left, right) = (left.as_chunks::<4>().0, right.as_chunks::<4>().0);
        for (index, four) in masks.as_chunks_mut().0.iter_mut().enumerate() {
            let (left, right) = (transmute!(left[index]), transmute!(right[index]));
            // SAFETY: `self` proves that the processor has AVX2.
            let equal = unsafe { _mm256_movemask_epi8(_mm256_cmpeq_epi8(left, right)) };
            *four = (!equal).to_le_bytes();
        }
        masks
    }

    #[inline(always)]
    fn pack_literals(self, words: &Words, masks: &Bytes, out: &mut Literals) -> usize {
        let mut len = 0;
        for (&word, &mask) in words.iter().zip(masks) {
            // No word starts past the end, so the remainder only spares a check.
            len %= PAGE_SIZE;
            out[len..][..8].copy_from_slice(&self.shuffle(word, SHUFFLES[0][usize::from(mask)]));
            len += mask.count_ones() as usize;
        }
        len
    }

    #[inline(always)]
    fn spread_literals(self, literals: &Literals, masks: &Bytes, out: &mut Words) -> usize {
        let mut len = 0;
        for (word, &mask) in out.iter_mut().zip(masks) {
            len %= PAGE_SIZE;
            let next = literals[len..].first_chunk().expect("it is padded");
            *word = self.shuffle(*next, SHUFFLES[1][usize::from(mask)]);
            len += mask.count_ones() as usize;
        }
        len
    }
}
