//! The dictionaries that packed records refer to.
//!
//! The `dictionaries` file has a cell of 128 KiB for each: its length (4), its CRC-32
//! (4), and its bytes. A dictionary is stored before any record uses it, and removed
//! once no entry names it. A running daemon decodes from a copy of its own.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use crate::codec::dense::{DICTIONARY_SIZE, Dictionary};
use crate::store::error::Error;
use crate::store::format::entry::Packing;
use crate::store::table::usage::Usage;
use crate::sys::files::{self, punch_hole, read_up_to};
use crate::sys::sync::{Mutex, RwLock};

const CELL: u64 = 128 << 10;

/// Where the cell of the dictionary that `packing` names starts.
fn offset(packing: Packing) -> u64 {
    u64::from(packing.0 - Packing::PLAIN.0 - 1) * CELL
}

pub struct Dictionaries {
    file: File,
    /// Changed only by the packer and by an import, and held for writing only to swap a pointer.
    cells: [RwLock<Option<Arc<Dictionary>>>; Packing::COUNT],
    pins: Mutex<usize>,
}

/// While the store is copied, the packer changes no cell, so that a number means the same
/// dictionary at both ends.
pub struct Pin<'a>(pub &'a Dictionaries);

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        *self.0.pins.lock() -= 1;
    }
}

impl Dictionaries {
    /// Loads those in use, and removes the rest. One that is damaged stays out, and
    /// its records then give errors.
    pub fn open(file: File, usage: &Usage) -> io::Result<Self> {
        let all = Self {
            file,
            cells: Default::default(),
            pins: Mutex::default(),
        };
        for packing in Packing::dictionaries() {
            if usage.packed_with(packing) == 0 {
                all.remove(packing)?;
                continue;
            }
            let mut header = [[0; 4]; 2];
            read_up_to(&all.file, header.as_flattened_mut(), offset(packing))?;
            let [len, checksum] = header.map(u32::from_le_bytes);
            let mut bytes = vec![0; DICTIONARY_SIZE.min(len as usize)];
            read_up_to(&all.file, &mut bytes, offset(packing) + 8)?;
            if len > 0 && crc32fast::hash(&bytes) == checksum {
                *all.cell(packing).write() = Dictionary::new(bytes).map(Arc::new);
            }
        }
        Ok(all)
    }

    fn cell(&self, packing: Packing) -> &RwLock<Option<Arc<Dictionary>>> {
        &self.cells[usize::from(packing.0)]
    }

    fn get(&self, packing: Packing) -> Option<Arc<Dictionary>> {
        self.cell(packing).read().clone()
    }

    /// The dictionary that `packing` names, if it names one.
    pub fn get_if_any(&self, packing: Packing) -> Result<Option<Arc<Dictionary>>, Error> {
        (packing > Packing::PLAIN)
            .then(|| self.get(packing).ok_or(Error::Damaged))
            .transpose()
    }

    pub fn all(&self) -> impl Iterator<Item = (Packing, Arc<Dictionary>)> {
        Packing::dictionaries().filter_map(|packing| Some((packing, self.get(packing)?)))
    }

    pub fn pin(&self) -> Pin<'_> {
        *self.pins.lock() += 1;
        Pin(self)
    }

    pub fn unless_pinned(&self, change: impl FnOnce()) {
        let pins = self.pins.lock();
        if *pins == 0 {
            change();
        }
    }

    /// `packing` must be one that no entry names.
    pub fn insert(&self, packing: Packing, dictionary: Arc<Dictionary>) -> io::Result<()> {
        let bytes = dictionary.bytes();
        let header = [bytes.len() as u32, crc32fast::hash(bytes)].map(u32::to_le_bytes);
        if let Err(error) = self
            .file
            .write_all_at(&[header.as_flattened(), bytes].concat(), offset(packing))
        {
            return self.remove(packing).and(Err(error));
        }
        *self.cell(packing).write() = Some(dictionary);
        Ok(())
    }

    pub fn remove(&self, packing: Packing) -> io::Result<()> {
        let _freed_after_unlocking = self.cell(packing).write().take();
        punch_hole(&self.file, offset(packing), CELL)
    }

    /// The RAM behind the file and the copies.
    pub fn allocated(&self) -> u64 {
        let copies: usize = self
            .all()
            .map(|(_, dictionary)| dictionary.footprint())
            .sum();
        files::allocated(&self.file) + copies as u64
    }
}
