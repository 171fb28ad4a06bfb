//! A set of small numbers that threads change without a lock.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

#[derive(Clone, Copy)]
pub struct Bitmap<'a>(pub &'a [AtomicU64]);

impl<'a> Bitmap<'a> {
    pub fn contains(self, bit: usize) -> bool {
        self.0[bit / 64].load(Acquire) >> (bit % 64) & 1 == 1
    }

    pub fn insert(self, bit: usize) {
        self.0[bit / 64].fetch_or(1 << (bit % 64), AcqRel);
    }

    pub fn remove(self, bit: usize) {
        self.0[bit / 64].fetch_and(!(1 << (bit % 64)), AcqRel);
    }

    /// The lowest member from `from` up to, and without, `end`.
    pub fn next(self, from: usize, end: usize) -> Option<usize> {
        self.find(from, end, 0)
    }

    /// Like [`Self::next`], for a number that is not a member.
    pub fn next_missing(self, from: usize, end: usize) -> Option<usize> {
        self.find(from, end, u64::MAX)
    }

    fn find(self, from: usize, end: usize, inverted: u64) -> Option<usize> {
        (from / 64..end.div_ceil(64))
            .find_map(|word| {
                let skipped = from.saturating_sub(word * 64);
                let bits = (self.0[word].load(Acquire) ^ inverted) >> skipped << skipped;
                (bits != 0).then(|| word * 64 + bits.trailing_zeros() as usize)
            })
            .filter(|&bit| bit < end)
    }

    /// The members below `end`, in order.
    pub fn members(self, end: usize) -> impl Iterator<Item = usize> + 'a {
        std::iter::successors(self.next(0, end), move |&bit| self.next(bit + 1, end))
    }
}
