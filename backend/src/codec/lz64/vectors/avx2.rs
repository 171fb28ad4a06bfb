//! The passes with AVX2, and the bit instructions that came with it.

use std::arch::x86_64::{
    __m128i, _mm_add_epi8, _mm_blendv_epi8, _mm_cmpeq_epi8, _mm_cvtsi64_si128, _mm_cvtsi128_si64,
    _mm_movemask_epi8, _mm_set1_epi16, _mm_shuffle_epi8, _mm_unpacklo_epi8, _mm256_cmpeq_epi8,
    _mm256_movemask_epi8,
};

use zerocopy::transmute;

use super::passes::{Bytes, Literals, Offsets, Vectors, WORDS, Word, Words, Work};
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

/// The shuffle of eight 16-bit numbers that takes each from its index less `first`.
#[inline(always)]
fn shuffle_of_pairs(indices: Word, first: i8) -> __m128i {
    let bytes = i16::from_le_bytes([-2 * first, 1 - 2 * first].map(i8::cast_unsigned));
    // SAFETY: every x86-64 has SSE2.
    unsafe {
        let doubled = _mm_add_epi8(widen(indices), widen(indices));
        _mm_add_epi8(_mm_unpacklo_epi8(doubled, doubled), _mm_set1_epi16(bytes))
    }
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
        for (words, masks) in words
            .as_chunks::<8>()
            .0
            .iter()
            .zip(masks.as_chunks::<8>().0)
        {
            // No word starts past the end, so the remainder only spares a check.
            let (out, mut at) = (&mut out[len % PAGE_SIZE..][..64], 0);
            for (&word, &mask) in words.iter().zip(masks) {
                out[at..][..8].copy_from_slice(&self.shuffle(word, SHUFFLES[0][usize::from(mask)]));
                at += mask.count_ones() as usize;
            }
            len += at;
        }
        len
    }

    #[inline(always)]
    fn spread_literals(self, literals: &Literals, masks: &Bytes, out: &mut Words) -> usize {
        let mut len = 0;
        for (words, masks) in out
            .as_chunks_mut::<8>()
            .0
            .iter_mut()
            .zip(masks.as_chunks::<8>().0)
        {
            let (literals, mut at) = (&literals[len % PAGE_SIZE..][..64], 0);
            for (word, &mask) in words.iter_mut().zip(masks) {
                let next = literals[at..].first_chunk().expect("it is padded");
                *word = self.shuffle(*next, SHUFFLES[1][usize::from(mask)]);
                at += mask.count_ones() as usize;
            }
            len += at;
        }
        len
    }

    #[inline(always)]
    fn pack_offsets(self, offsets: &[u16; WORDS], flags: &Bytes, out: &mut Offsets) -> usize {
        let mut len = 0;
        for (&offsets, &flags) in offsets.as_chunks::<8>().0.iter().zip(flags.as_chunks().0) {
            // The product gathers the flags in its highest byte.
            let mask = u64::from_le_bytes(flags).wrapping_mul(0x0102_0408_1020_4080) >> 56;
            let shuffle = shuffle_of_pairs(SHUFFLES[0][mask as usize], 0);
            // SAFETY: `self` proves that the processor has AVX2, and so SSSE3.
            let packed = unsafe { _mm_shuffle_epi8(transmute!(offsets), shuffle) };
            let packed: [u16; 8] = transmute!(packed);
            out[len..][..8].copy_from_slice(&packed);
            len += mask.count_ones() as usize;
        }
        len
    }

    #[inline(always)]
    fn spread_offsets(self, offsets: &Offsets, flags: &Bytes, out: &mut [u16; WORDS]) -> usize {
        let mut len = 0;
        for (out, &flags) in out
            .as_chunks_mut::<8>()
            .0
            .iter_mut()
            .zip(flags.as_chunks().0)
        {
            // Each byte of the product counts the flags up to and with its own.
            let counts = u64::from_le_bytes(flags)
                .wrapping_mul(u64::from_le_bytes([1; 8]))
                .to_le_bytes();
            let [last, next @ ..]: [u16; 9] = *offsets[len..].first_chunk().expect("it is padded");
            // Before the first flag the shuffle is negative, which picks the last offset.
            let shuffle = shuffle_of_pairs(counts, 1);
            // SAFETY: `self` proves that the processor has AVX2, and so SSE4.1.
            *out = transmute!(unsafe {
                let named = _mm_shuffle_epi8(transmute!(next), shuffle);
                _mm_blendv_epi8(named, _mm_set1_epi16(last.cast_signed()), shuffle)
            });
            len += usize::from(counts[7]);
        }
        len
    }
}
