//! The deep level's groups: many pages to a record, chosen by likeness.

use super::page::Page;

/// The most pages that share a record.
pub const MAX_GROUP: usize = 32;
/// What a group may come to at the packed level. A fault's time follows this; a third
/// less would cost 2% more RAM.
pub const GROUP_BYTES: usize = 15 << 10;
/// The most pages to choose among, since the time for that is quadratic.
pub const WINDOW: usize = 512;

const BITS: usize = 4096;
/// What a page gains in likeness by following the group's last. A guest often reads
/// neighbours together, and frees them together.
const NEIGHBOUR_BONUS: f32 = 0.05;

/// A bit for the hash of each of a sample of a page's four-byte strings. The hash chooses
/// the sample too, so pages that share strings share bits.
#[derive(Clone)]
struct Sketch([u64; BITS / 64]);

impl Sketch {
    fn of(page: &Page) -> Self {
        // Three quarters of the hashes go to words that are dropped.
        let mut words = [0u64; 4 * BITS / 64];
        for bytes in page.windows(4) {
            let string = u32::from_le_bytes([bytes[0], bytes[1], bytes[2], bytes[3]]);
            let hash = u64::from(string).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 50;
            words[hash as usize / 64] |= 1 << (hash % 64);
        }
        Self(std::array::from_fn(|index| words[index]))
    }

    fn bits_shared_with(&self, other: &Self) -> f32 {
        let shared = self
            .0
            .iter()
            .zip(&other.0)
            .map(|(ours, theirs)| (ours & theirs).count_ones());
        shared.fold(0, u32::wrapping_add) as f32
    }
}

struct Candidate<T> {
    item: T,
    /// Its place in the order of arrival.
    number: usize,
    packed_len: usize,
    sketch: Sketch,
    bits: f32,
}

/// Pages that wait to be grouped, each known by a `T`.
pub struct Grouper<T> {
    waiting: Vec<Candidate<T>>,
    added: usize,
}

impl<T> Default for Grouper<T> {
    fn default() -> Self {
        Self {
            waiting: Vec::with_capacity(WINDOW),
            added: 0,
        }
    }
}

impl<T> Grouper<T> {
    pub fn is_full(&self) -> bool {
        self.waiting.len() >= WINDOW
    }

    pub fn add(&mut self, item: T, page: &Page, packed_len: usize) {
        let sketch = Sketch::of(page);
        let bits = sketch.bits_shared_with(&sketch);
        self.waiting.push(Candidate {
            item,
            number: self.added,
            packed_len,
            sketch,
            bits,
        });
        self.added += 1;
    }

    /// The page that has waited longest and those most like it, in order of arrival, as far
    /// as they come to `bytes` at the packed level. `None` if no page waits.
    pub fn next_group(&mut self, bytes: usize) -> Option<Vec<T>> {
        let first = (!self.waiting.is_empty()).then(|| self.waiting.remove(0))?;
        let (mut union, mut total, mut last) = (first.sketch, first.packed_len, first.number);
        let mut group = vec![(first.number, first.item)];
        while group.len() < MAX_GROUP {
            let chance = union.bits_shared_with(&union).min(BITS as f32 - 1.0) / BITS as f32;
            // The share of its strings that the group has, beyond those that chance gives.
            let likeness = |page: &Candidate<T>| {
                let shared =
                    (page.sketch.bits_shared_with(&union) - page.bits * chance) / (1.0 - chance);
                shared / (page.bits + 4.0)
                    + if page.number == last + 1 {
                        NEIGHBOUR_BONUS
                    } else {
                        0.0
                    }
            };
            let scores = self.waiting.iter().map(likeness).enumerate();
            let best = scores.max_by(|a, b| a.1.total_cmp(&b.1)).map(|best| best.0);
            let Some(best) = best.filter(|&best| total + self.waiting[best].packed_len <= bytes)
            else {
                break;
            };
            let page = self.waiting.remove(best);
            union
                .0
                .iter_mut()
                .zip(page.sketch.0)
                .for_each(|(ours, theirs)| *ours |= theirs);
            (total, last) = (total + page.packed_len, page.number);
            group.push((page.number, page.item));
        }
        group.sort_unstable_by_key(|page| page.0);
        Some(group.into_iter().map(|page| page.1).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::test_pages::noisy_page;

    #[test]
    fn pages_that_share_strings_are_grouped_however_they_are_mixed() {
        let mut grouper = Grouper::default();
        for number in 0..12 {
            let mut page = noisy_page(100 + number, 2000);
            page[3000 + number as usize..][..500]
                .copy_from_slice(&noisy_page(number % 3, 500)[..500]);
            grouper.add(number, &page, 1000);
        }
        let groups: Vec<_> = std::iter::from_fn(|| grouper.next_group(4500)).collect();
        assert_eq!(groups, [[0, 3, 6, 9], [1, 4, 7, 10], [2, 5, 8, 11]]);
    }

    #[test]
    fn a_group_has_at_least_one_page_and_at_most_what_an_entry_can_count() {
        let mut grouper = Grouper::default();
        (0..40).for_each(|number| grouper.add(number, &noisy_page(1, 20), 30));
        let lens =
            [1, GROUP_BYTES, GROUP_BYTES].map(|bytes| grouper.next_group(bytes).unwrap().len());
        assert_eq!(lens, [1, MAX_GROUP, 7]);
        assert!(grouper.next_group(GROUP_BYTES).is_none());
    }
}
