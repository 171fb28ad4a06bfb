//! What must hold for any page and any payload.

use super::vectors::Portable;
use super::{Decoder, Encoder};
use crate::codec::test_pages::{noisy_page, patchwork_page};
use crate::codec::{Output, PAGE_SIZE, Page};

/// A page comes back as it went in. The portable code and that for this processor give the
/// same payloads, and make the same of damaged ones, whatever they decoded before.
pub fn lz64(input: &[u8]) {
    let page = patchwork_page(input);
    let mut encoder = Box::<Encoder>::default();
    let (mut payload, mut twin) = ([0; size_of::<Output>()], [1; size_of::<Output>()]);
    let len = encoder.compress(&page, &mut payload);
    assert_eq!(len, encoder.compress_with(Portable, &page, &mut twin));
    let payload = &mut payload[..len.unwrap_or(0)];
    assert!(*payload == twin[..payload.len()]);
    assert!(len.is_none() || decoded_alike(payload) == Some(page));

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

fn decoded_alike(payload: &[u8]) -> Option<Page> {
    let (mut new, mut used) = (Box::<Decoder>::default(), Box::<Decoder>::default());
    let noise = noisy_page(1, PAGE_SIZE);
    used.streams[..PAGE_SIZE].copy_from_slice(&noise);
    used.symbols.literals[..PAGE_SIZE].copy_from_slice(&noise);
    used.symbols.offsets.fill([0x55; 2]);
    used.page[8..][..PAGE_SIZE].copy_from_slice(&noise);
    let (mut page, mut twin) = ([0; PAGE_SIZE], [1; PAGE_SIZE]);
    let page = new.decompress(payload, &mut page).map(|()| page);
    assert!(
        page == used
            .decompress_with(Portable, payload, &mut twin)
            .map(|()| twin)
    );
    page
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
    fn noise_is_given_up_on() {
        assert_eq!(compressed_len(&noisy_page(1, PAGE_SIZE)), None);
    }
}
