//! Pages for tests. `tests/store` includes this file too, so it names nothing of this crate.

use pagepress_protocol::PAGE_SIZE;

/// A page that starts with `noise` random bytes, and so compresses to about that.
pub fn noisy_page(seed: u64, noise: usize) -> [u8; PAGE_SIZE] {
    let mut page = [seed as u8; PAGE_SIZE];
    fastrand::Rng::with_seed(seed).fill(&mut page[..noise]);
    page
}
