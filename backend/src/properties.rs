//! What must hold for any input. The fuzz targets in `fuzz/` search for inputs that
//! break these, and the tests here try seeded ones.

use tempfile::TempDir;

use crate::codec::{PAGE_SIZE, Page};
pub use crate::device::properties::{extensions, requests};
pub use crate::store::properties::{decoders, recovery};
use crate::store::{ByteCount, Options, SpillOptions};

/// A place for a store, all in RAM and gone on drop.
pub struct Sandpit {
    pub options: Options,
    pub dir: TempDir,
}

impl Sandpit {
    pub fn new(slots: u32) -> Self {
        let dir =
            TempDir::with_prefix_in("pagepress-test-", "/dev/shm").expect("a temporary folder");
        let options = Options {
            capacity: Some(ByteCount::of_pages(slots.into())),
            spill: Some(SpillOptions::at(dir.path().join("spill"))),
            ..Options::new(
                "test".to_owned(),
                dir.path().join("state"),
                ByteCount(16 << 20),
            )
        };
        Self { options, dir }
    }
}

/// A page that starts with `noise` random bytes, and so compresses to about that.
pub fn noisy_page(seed: u64, noise: usize) -> Page {
    let mut page = [seed as u8; PAGE_SIZE];
    fastrand::Rng::with_seed(seed).fill(&mut page[..noise]);
    page
}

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
    fn any_bytes_decode_or_are_refused_and_any_page_survives_each_codec() {
        holds_for_seeded_inputs(super::decoders, 3000);
    }
}
