//! The passes with AVX-512 as of Ice Lake and Zen 4, which can pack and spread bytes.

use std::arch::x86_64::{
    __m512i, _mm_test_epi8_mask, _mm256_test_epi8_mask, _mm512_and_si512, _mm512_cmpeq_epi8_mask,
    _mm512_cmpneq_epi8_mask, _mm512_cvtepi32_epi16, _mm512_mask_blend_epi8,
    _mm512_maskz_compress_epi8, _mm512_maskz_compress_epi16, _mm512_maskz_expand_epi8,
    _mm512_movepi8_mask, _mm512_permutex2var_epi8, _mm512_permutexvar_epi16, _mm512_popcnt_epi32,
    _mm512_set1_epi8, _mm512_set1_epi32,
};

use zerocopy::transmute;

use super::avx2::Avx2;
use super::passes::{Bytes, Literals, Offsets, Vectors, WORDS, Word, Words, Work};

/// Proof that the processor has the instructions, which each `unsafe` here rests on.
#[derive(Clone, Copy)]
pub struct Avx512(Avx2);

impl Avx512 {
    pub fn detect() -> Option<Self> {
        let has_all = is_x86_feature_detected!("avx512vl")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512vbmi")
            && is_x86_feature_detected!("avx512vbmi2")
            && is_x86_feature_detected!("avx512bitalg")
            && is_x86_feature_detected!("avx512vpopcntdq");
        Avx2::detect().filter(|_| has_all).map(Self)
    }

    pub fn run<W: Work>(self, work: W) -> W::Output {
        #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt,avx512vl,avx512bw")]
        #[target_feature(enable = "avx512vbmi,avx512vbmi2,avx512bitalg,avx512vpopcntdq")]
        fn run<W: Work>(avx512: Avx512, work: W) -> W::Output {
            work.run(avx512)
        }
        // SAFETY: `self` proves that the processor has the features.
        unsafe { run(self, work) }
    }

    #[inline(always)]
    fn look_up(self, table: &[u8; 256], bytes: __m512i) -> __m512i {
        let [first, second, third, fourth]: [__m512i; 4] = transmute!(*table);
        // SAFETY: by `self`.
        unsafe {
            let low = _mm512_permutex2var_epi8(first, bytes, second);
            let high = _mm512_permutex2var_epi8(third, bytes, fourth);
            _mm512_mask_blend_epi8(_mm512_movepi8_mask(bytes), low, high)
        }
    }
}

impl Vectors for Avx512 {
    #[inline(always)]
    fn equal_bytes(self, left: Word, right: Word) -> u8 {
        self.0.equal_bytes(left, right)
    }

    #[inline(always)]
    fn differences(self, left: &Words, right: &Words) -> Bytes {
        let mut masks = [0; WORDS];
        let (left, right) = (left.as_chunks::<8>().0, right.as_chunks::<8>().0);
        for (index, eight) in masks.as_chunks_mut().0.iter_mut().enumerate() {
            let (left, right) = (transmute!(left[index]), transmute!(right[index]));
            // SAFETY: by `self`.
            *eight = unsafe { _mm512_cmpneq_epi8_mask(left, right) }.to_le_bytes();
        }
        masks
    }

    #[inline(always)]
    fn translate<const N: usize>(
        self,
        tables: &[[u8; 256]; N],
        choices: &Bytes,
        bytes: &Bytes,
    ) -> Bytes {
        let mut out = [0; WORDS];
        let (choices, bytes) = (choices.as_chunks::<64>().0, bytes.as_chunks::<64>().0);
        for (index, out) in out.as_chunks_mut::<64>().0.iter_mut().enumerate() {
            let (choices, bytes) = (transmute!(choices[index]), transmute!(bytes[index]));
            let mut found = self.look_up(&tables[0], bytes);
            for (choice, table) in tables.iter().enumerate().skip(1) {
                // SAFETY: by `self`.
                found = unsafe {
                    let is_chosen = _mm512_cmpeq_epi8_mask(choices, _mm512_set1_epi8(choice as i8));
                    _mm512_mask_blend_epi8(is_chosen, found, self.look_up(table, bytes))
                };
            }
            *out = transmute!(found);
        }
        out
    }

    #[inline(always)]
    fn pack_literals(self, words: &Words, masks: &Bytes, out: &mut Literals) -> usize {
        let mut len = 0;
        for (&words, &masks) in words.as_chunks::<8>().0.iter().zip(masks.as_chunks().0) {
            let mask = u64::from_le_bytes(masks);
            // SAFETY: by `self`.
            let packed = unsafe { _mm512_maskz_compress_epi8(mask, transmute!(words)) };
            let packed: [u8; 64] = transmute!(packed);
            out[len..][..64].copy_from_slice(&packed);
            len += mask.count_ones() as usize;
        }
        len
    }

    #[inline(always)]
    fn spread_literals(self, literals: &Literals, masks: &Bytes, out: &mut Words) -> usize {
        let mut len = 0;
        for (words, &masks) in out
            .as_chunks_mut::<8>()
            .0
            .iter_mut()
            .zip(masks.as_chunks().0)
        {
            let mask = u64::from_le_bytes(masks);
            let next: [u8; 64] = *literals[len..].first_chunk().expect("it is padded");
            // SAFETY: by `self`.
            *words = transmute!(unsafe { _mm512_maskz_expand_epi8(mask, transmute!(next)) });
            len += mask.count_ones() as usize;
        }
        len
    }

    #[inline(always)]
    fn pack_offsets(self, offsets: &[u16; WORDS], flags: &Bytes, out: &mut Offsets) -> usize {
        let mut len = 0;
        for (&offsets, &flags) in offsets
            .as_chunks::<32>()
            .0
            .iter()
            .zip(flags.as_chunks::<32>().0)
        {
            // SAFETY: by `self`.
            let (mask, packed) = unsafe {
                let mask = _mm256_test_epi8_mask(transmute!(flags), transmute!(flags));
                (mask, _mm512_maskz_compress_epi16(mask, transmute!(offsets)))
            };
            let packed: [u16; 32] = transmute!(packed);
            out[len..][..32].copy_from_slice(&packed);
            len += mask.count_ones() as usize;
        }
        len
    }

    #[inline(always)]
    fn spread_offsets(self, offsets: &Offsets, flags: &Bytes, out: &mut [u16; WORDS]) -> usize {
        let up_to_each: [u32; 16] = std::array::from_fn(|lane| (2 << lane) - 1);
        let mut len = 0;
        for (out, &flags) in out
            .as_chunks_mut::<16>()
            .0
            .iter_mut()
            .zip(flags.as_chunks::<16>().0)
        {
            let next: [u16; 32] = *offsets[len..].first_chunk().expect("it is padded");
            // SAFETY: by `self`.
            let (mask, spread) = unsafe {
                let mask = _mm_test_epi8_mask(transmute!(flags), transmute!(flags));
                let earlier =
                    _mm512_and_si512(_mm512_set1_epi32(mask.into()), transmute!(up_to_each));
                let spread =
                    _mm512_permutexvar_epi16(_mm512_popcnt_epi32(earlier), transmute!(next));
                (mask, _mm512_cvtepi32_epi16(spread))
            };
            *out = transmute!(spread);
            len += mask.count_ones() as usize;
        }
        len
    }
}
