//! The eight-byte words that same-filled pages repeat.
//!
//! A table entry has room for four bytes. A longer pattern is kept once, in a cell
//! of the table file, for all the pages that repeat it. With every cell taken, such
//! a page is compressed like any other, to a few dozen bytes.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::slots::WORD_CELLS;
use crate::store::format::entry::Entry;
use crate::sys::sync::Mutex;

/// How many entries point to each cell.
pub struct FillWords(Mutex<Box<[u32]>>);

impl Default for FillWords {
    fn default() -> Self {
        Self(Mutex::new(vec![0; WORD_CELLS].into()))
    }
}

impl FillWords {
    /// An entry for a page of `word`, counted as a user of its cell.
    pub fn entry_for(&self, cells: &[AtomicU64], word: u64) -> Option<Entry> {
        if word >> 32 == word & 0xffff_ffff {
            return Some(Entry::Filled(word as u32));
        }
        let mut users = self.0.lock();
        let cell = (cells.iter().position(|cell| cell.load(Acquire) == word))
            .or_else(|| users.iter().position(|&count| count == 0))?;
        cells[cell].store(word, Release);
        users[cell] += 1;
        Some(Entry::Word {
            cell: cell as u16,
            checksum: checksum(word),
        })
    }

    pub fn forget_unused(&self, cells: &[AtomicU64]) {
        for (cell, _) in cells
            .iter()
            .zip(self.0.lock().iter())
            .filter(|(_, count)| **count == 0)
        {
            cell.store(0, Release);
        }
    }

    /// Changes a cell's count of users. A damaged entry may name any cell.
    pub fn adjust(&self, cell: u16, change: i32) {
        if let Some(count) = self.0.lock().get_mut(usize::from(cell)) {
            *count = count.saturating_add_signed(change);
        }
    }
}

/// The word in `cell`, unless it is damaged.
pub fn read(cells: &[AtomicU64], cell: u16, expected: u32) -> Option<u64> {
    let word = cells.get(usize::from(cell))?.load(Acquire);
    (checksum(word) == expected).then_some(word)
}

fn checksum(word: u64) -> u32 {
    crc32fast::hash(&word.to_le_bytes())
}
