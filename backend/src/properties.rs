//! What must hold for any input. The fuzz targets in `fuzz/` search for inputs that
//! break these, and the tests here try seeded ones.

pub use crate::codec::lz64;
pub use crate::codec::test_pages::noisy_page;
pub use crate::device::properties::{extensions, requests};
pub use crate::peer::properties::peers;
pub use crate::store::properties::{decoders, groups, recovery};
pub use crate::store::tests::copies::sealed;
pub use crate::store::tests::sandpit::Sandpit;

#[cfg(test)]
mod tests {
    fn holds_for_seeded_inputs(property: fn(&[u8]), cases: u64) {
        for seed in 0..cases {
            let mut rng = fastrand::Rng::with_seed(seed);
            // Small numbers get past more checks than uniform ones.
            let highest = [3, 16, 255][seed as usize % 3];
            let input: Vec<u8> = (0..rng.usize(..600))
                .map(|_| if rng.bool() { 0 } else { rng.u8(..=highest) })
                .collect();
            let outcome = std::panic::catch_unwind(|| property(&input));
            assert!(outcome.is_ok(), "seed {seed}");
        }
    }

    #[test]
    fn any_ring_contents_are_answered_in_order_or_halt_the_ring() {
        holds_for_seeded_inputs(super::requests, 5000);
    }

    #[test]
    fn any_extension_message_frees_just_what_it_names() {
        holds_for_seeded_inputs(super::extensions, 5000);
    }

    #[test]
    fn any_damage_to_a_stopped_store_gives_right_pages_or_errors() {
        holds_for_seeded_inputs(super::recovery, 400);
    }

    #[test]
    fn any_damage_to_a_sealed_file_gives_right_pages_or_errors() {
        holds_for_seeded_inputs(super::sealed, 400);
    }

    #[test]
    fn nothing_that_a_peer_says_harms_either_side() {
        holds_for_seeded_inputs(super::peers, 1000);
    }

    #[test]
    fn any_bytes_decode_or_are_refused_and_any_page_survives_each_codec() {
        holds_for_seeded_inputs(super::decoders, 3000);
    }

    #[test]
    fn any_group_gives_its_pages_back_whatever_was_decoded_before() {
        holds_for_seeded_inputs(super::groups, 150);
    }

    #[test]
    fn lz64_and_its_portable_twin_agree_on_any_page_and_any_payload() {
        holds_for_seeded_inputs(super::lz64, 3000);
    }
}
