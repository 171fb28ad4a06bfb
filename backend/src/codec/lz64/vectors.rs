//! The operations that the codec needs vector instructions for, each with a portable
//! twin. The compiler vectorises the other passes for whichever it is instantiated with.

use crate::codec::PAGE_SIZE;

pub const WORDS: usize = PAGE_SIZE / 8;

pub type Word = [u8; 8];
pub type Words = [Word; WORDS];

/// In the control of [`Vectors::pick`], this gives a byte of zero.
pub const ZERO_BYTE: u8 = 0x80;

pub trait Vectors: Copy {
    /// A bit for each byte in which the words differ.
    fn difference(self, left: Word, right: Word) -> u8;

    #[inline(always)]
    fn differences(self, left: &Words, right: &Words) -> [u8; WORDS] {
        std::array::from_fn(|index| self.difference(left[index], right[index]))
    }

    /// Each byte of `control` is [`ZERO_BYTE`], or an index into `low` and then `high`.
    fn pick(self, low: Word, high: Word, control: Word) -> Word;
}

#[derive(Clone, Copy)]
pub struct Portable;

impl Vectors for Portable {
    #[inline(always)]
    fn difference(self, left: Word, right: Word) -> u8 {
        const LOW_BITS: u64 = u64::from_le_bytes([0x7f; 8]);
        let bits = u64::from_le_bytes(left) ^ u64::from_le_bytes(right);
        let top_bits = ((bits & LOW_BITS).wrapping_add(LOW_BITS) | bits) & !LOW_BITS;
        // The product gathers them in its highest byte.
        (top_bits.wrapping_mul(0x0002_0408_1020_4081) >> 56) as u8
    }

    #[inline(always)]
    fn pick(self, low: Word, high: Word, control: Word) -> Word {
        let mut bytes = [0; 256];
        bytes[..8].copy_from_slice(&low);
        bytes[8..16].copy_from_slice(&high);
        std::array::from_fn(|at| bytes[usize::from(control[at])])
    }
}

#[cfg(target_arch = "x86_64")]
pub use avx2::Avx2;

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::{
        _mm_cmpeq_epi8, _mm_cvtsi64_si128, _mm_cvtsi128_si64, _mm_movemask_epi8, _mm_set_epi64x,
        _mm_shuffle_epi8, _mm256_cmpeq_epi8, _mm256_movemask_epi8,
    };

    use zerocopy::transmute;

    use super::{Vectors, WORDS, Word, Words};

    /// Proof that the processor has AVX2, and the bit instructions that came with it.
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

        /// Compiles `work`, and all that is inlined in it, for those instructions.
        #[inline(always)]
        pub fn enable<T>(self, work: impl FnOnce() -> T) -> T {
            #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
            fn enabled<T>(work: impl FnOnce() -> T) -> T {
                work()
            }
            // SAFETY: `self` proves that the processor has the features.
            unsafe { enabled(work) }
        }
    }

    impl Vectors for Avx2 {
        #[inline(always)]
        fn difference(self, left: Word, right: Word) -> u8 {
            // SAFETY: every x86-64 has SSE2.
            unsafe {
                let [left, right] =
                    [left, right].map(|word| _mm_cvtsi64_si128(i64::from_le_bytes(word)));
                !_mm_movemask_epi8(_mm_cmpeq_epi8(left, right)) as u8
            }
        }

        #[inline(always)]
        fn differences(self, left: &Words, right: &Words) -> [u8; WORDS] {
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
        fn pick(self, low: Word, high: Word, control: Word) -> Word {
            // SAFETY: `self` proves that the processor has AVX2, and so SSSE3.
            unsafe {
                let bytes = _mm_set_epi64x(i64::from_le_bytes(high), i64::from_le_bytes(low));
                _mm_cvtsi128_si64(_mm_shuffle_epi8(
                    bytes,
                    _mm_cvtsi64_si128(i64::from_le_bytes(control)),
                ))
                .to_le_bytes()
            }
        }
    }
}
