//! Pages for tests. `tests/store` includes this file too, so it names nothing of this crate.

use pagepress_protocol::PAGE_SIZE;

/// A page that starts with `noise` random bytes, and so compresses to about that.
pub fn noisy_page(seed: u64, noise: usize) -> [u8; PAGE_SIZE] {
    let mut page = [seed as u8; PAGE_SIZE];
    fastrand::Rng::with_seed(seed).fill(&mut page[..noise]);
    page
}

/// A page that `recipe` describes, over and over: runs of noise and of one byte, and copies
/// of what came before with a byte changed.
#[allow(dead_code, reason = "not every includer needs it")]
pub fn patchwork_page(recipe: &[u8]) -> [u8; PAGE_SIZE] {
    let (mut page, mut at) = ([0; PAGE_SIZE], 0);
    for &[kind, len, low, high] in recipe.as_chunks().0.iter().cycle() {
        let end = PAGE_SIZE.min(at + 1 + usize::from(len));
        let number = usize::from(u16::from_le_bytes([low, high]));
        match kind % 4 {
            0 => page[at..end].fill(low),
            1 => fastrand::Rng::with_seed((at ^ number) as u64).fill(&mut page[at..end]),
            _ => {
                let back = (if kind % 4 == 2 { 8 } else { 1 } * number) % (at + 1);
                (at..end).for_each(|at| page[at] = page[at - back]);
                page[at] ^= kind / 4;
            }
        }
        at = end;
        if at == PAGE_SIZE {
            break;
        }
    }
    page
}
