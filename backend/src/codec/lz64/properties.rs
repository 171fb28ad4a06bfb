//! What must hold for any page and any payload.

use std::sync::LazyLock;

use super::vectors::InstructionSet;
use super::{Decoder, Encoder};
use crate::codec::test_pages::{noisy_page, patchwork_page};
use crate::codec::{Output, PAGE_SIZE, Page};

/// A page comes back as it went in. The portable code and that for this processor give the
/// same payloads, and make the same of damaged ones, whatever they did before.
pub fn lz64(input: &[u8]) {
    let page = patchwork_page(input);
    let mut encoder = Box::<Encoder>::default();
    let payload = same_for_all(|instructions| {
        encoder.instructions = instructions;
        compress(&mut encoder, &page)
    });
    assert!(
        payload
            .as_ref()
            .is_none_or(|payload| decoded_alike(payload) == Some(page))
    );
    let payload = &mut payload.unwrap_or_default()[..];

    decoded_alike(input);
    for change in input.as_chunks::<3>().0.iter().take(8) {
        let at = usize::from(u16::from_le_bytes([change[0], change[1]]));
        if let Some(at) = at.checked_rem(payload.len()) {
            payload[at] ^= change[2];
            decoded_alike(payload);
            decoded_alike(&payload[..at]);
            payload[at] ^= change[2];
        }
    }
}

fn compress(encoder: &mut Encoder, page: &Page) -> Option<Vec<u8>> {
    let mut out = [0; size_of::<Output>()];
    encoder
        .compress(page, &mut out)
        .map(|len| out[..len].to_vec())
}

fn same_for_all<T: PartialEq>(work: impl FnMut(InstructionSet) -> T) -> T {
    let mut outcomes: Vec<T> = InstructionSet::available().map(work).collect();
    assert!(outcomes.iter().all(|outcome| *outcome == outcomes[0]));
    outcomes.swap_remove(0)
}

fn decoded_alike(payload: &[u8]) -> Option<Page> {
    static OTHER: LazyLock<Option<Vec<u8>>> =
        LazyLock::new(|| compress(&mut Encoder::default(), &noisy_page(1, 3000)));
    let mut decoder = Box::<Decoder>::default();
    same_for_all(|instructions| {
        decoder.instructions = instructions;
        let mut page = [0; PAGE_SIZE];
        let page = decoder.decompress(payload, &mut page).map(|()| page);
        assert!(
            OTHER
                .as_ref()
                .and_then(|other| decoder.decompress(other, &mut [0; _]))
                .is_some()
        );
        page
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn compressed_len(page: &Page) -> Option<usize> {
        Encoder::default().compress(page, &mut [0; _])
    }

    #[test]
    fn a_pointer_costs_little_more_than_the_bits_in_which_it_differs() {
        let (mut rng, mut page) = (fastrand::Rng::with_seed(1), [0; PAGE_SIZE]);
        let pointer = || (0x7f31_2345_0000 + rng.u64(..1 << 16)).to_le_bytes();
        page.as_chunks_mut().0.fill_with(pointer);
        assert!(compressed_len(&page).unwrap() < 512 * 20 / 8);
    }

    #[test]
    fn a_repeat_is_found_at_any_alignment() {
        let noise = noisy_page(1, PAGE_SIZE);
        for period in 200..208 {
            let page = std::array::from_fn(|at| noise[at % period]);
            assert!(compressed_len(&page).unwrap() < 2 * period, "{period}");
        }
    }

    #[test]
    fn the_tables_are_those_that_stored_records_depend_on() {
        use super::super::tables::*;
        let codes = [
            &TOKEN_LENS[..],
            &LITERAL_LENS,
            &HIGH_OFFSET_LENS,
            &LOW_OFFSET_LENS,
        ]
        .concat();
        let all = [
            codes.concat().as_bytes(),
            TOKENS.map(u16::to_le_bytes).as_flattened(),
        ]
        .concat();
        assert_eq!(crc32fast::hash(&all), 0x947e_50cd);
    }

    #[test]
    fn noise_is_given_up_on() {
        assert_eq!(compressed_len(&noisy_page(1, PAGE_SIZE)), None);
    }
}
