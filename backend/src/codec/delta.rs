//! A filter for arrays of like objects, ahead of zstd: each 32-bit number of a page is
//! replaced by its difference from the one a stride before. Counters and pointers that
//! rise in steps then repeat.

use zstd::zstd_safe::CCtx;

use super::page::{Output, PAGE_SIZE, Page};

const NUMBERS: usize = PAGE_SIZE / 4;
const MAX_STRIDE: u8 = 64;

/// In 32-bit numbers. 0 leaves the page as it is.
pub type Stride = u8;

fn numbers(page: &Page) -> [u32; NUMBERS] {
    std::array::from_fn(|index| u32::from_le_bytes(page.as_chunks().0[index]))
}

/// The stride at which most steps repeat, if a quick trial with `zstd` gains a tenth by it.
/// The page loses its likeness to others and to the dictionary, so less is not enough.
pub fn choose(page: &Page, zstd: &mut CCtx<'_>) -> Stride {
    let numbers = numbers(page);
    let steady_steps = |&stride: &Stride| {
        let stride = usize::from(stride);
        let triples = numbers
            .iter()
            .zip(&numbers[stride..])
            .zip(&numbers[2 * stride..]);
        let is_steady = |((&a, &b), &c): ((&u32, &u32), &u32)| {
            u32::from((a != b) & (b.wrapping_sub(a) == c.wrapping_sub(b)))
        };
        triples.map(is_steady).fold(0, u32::wrapping_add)
    };
    let stride = (1..=MAX_STRIDE).rev().max_by_key(steady_steps).unwrap_or(0);
    let (mut filtered, mut out) = (*page, [0; size_of::<Output>()]);
    apply(&mut filtered, stride);
    let [plain, filtered] =
        [page, &filtered].map(|page| zstd.compress(&mut out[..], page, 1).unwrap_or(PAGE_SIZE));
    if 10 * filtered < 9 * plain { stride } else { 0 }
}

pub fn apply(page: &mut Page, stride: Stride) {
    if stride > 0 {
        let (numbers, stride) = (numbers(page), usize::from(stride));
        for (index, bytes) in page.as_chunks_mut().0.iter_mut().enumerate().skip(stride) {
            *bytes = numbers[index]
                .wrapping_sub(numbers[index - stride])
                .to_le_bytes();
        }
    }
}

pub fn undo(page: &mut Page, stride: Stride) {
    if stride > 0 {
        let (numbers, stride) = (page.as_chunks_mut().0, usize::from(stride));
        for index in stride..NUMBERS {
            let [step, earlier] = [numbers[index], numbers[index - stride]].map(u32::from_le_bytes);
            numbers[index] = step.wrapping_add(earlier).to_le_bytes();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::test_pages::noisy_page;

    #[test]
    fn an_array_of_objects_gets_their_size_for_a_stride_and_noise_gets_none() {
        let mut page = [0; PAGE_SIZE];
        for (number, object) in (0u32..).zip(page.as_chunks_mut::<20>().0) {
            object[4..8].copy_from_slice(&(0x1234_5678 + 1001 * number).to_le_bytes());
        }
        assert_eq!(choose(&page, &mut CCtx::create()), 5);
        assert_eq!(choose(&noisy_page(1, 2000), &mut CCtx::create()), 0);
    }

    #[test]
    fn every_stride_is_undone() {
        let original = noisy_page(1, PAGE_SIZE);
        for stride in 0..=Stride::MAX {
            let mut page = original;
            apply(&mut page, stride);
            assert_eq!(page == original, stride == 0);
            undo(&mut page, stride);
            assert!(page == original);
        }
    }
}
