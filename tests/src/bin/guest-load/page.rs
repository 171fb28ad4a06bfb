//! Pages whose contents follow from a key, so that they can be checked later.
//!
//! They are made a word at a time, since an emulated guest should spend its
//! time swapping and not making bytes.

use clap::ValueEnum;
use fastrand::Rng;
use pagepress_protocol::PAGE_SIZE;

const WORDS: usize = PAGE_SIZE / 8;

#[derive(Clone, PartialEq)]
#[repr(align(4096))]
pub struct Page(pub [u64; WORDS]);

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Contents {
    /// A mix like a program's
    Heap,
    /// Half of each page is random, so that every codec gets 2:1
    HalfRandom,
}

#[derive(Clone, Copy, Debug)]
pub struct Key {
    pub contents: Contents,
    pub seed: u64,
    pub index: usize,
    pub generation: u64,
}

impl Key {
    pub fn rng(self) -> Rng {
        let mix = |state: u64, part: u64| Rng::with_seed(state ^ part).u64(..);
        Rng::with_seed(
            [self.seed, self.index as u64, self.generation]
                .into_iter()
                .fold(0, mix),
        )
    }
}

impl Page {
    pub const ZERO: Self = Self([0; WORDS]);

    pub fn fill(&mut self, key: Key) {
        let mut rng = key.rng();
        match key.contents {
            Contents::Heap => self.fill_like_a_heap(rng),
            Contents::HalfRandom => {
                self.0[..WORDS / 2].fill_with(|| rng.u64(..));
                self.0[WORDS / 2..].fill(0);
            }
        }
    }

    /// Of 32 pages, one is zero, two are same-filled, two are incompressible,
    /// and the rest look like a heap. Together they compress about 3:1.
    fn fill_like_a_heap(&mut self, mut rng: Rng) {
        match rng.u8(..32) {
            0 => self.0.fill(0),
            1 | 2 => self.0.fill(rng.u64(..)),
            3 | 4 => self.0.fill_with(|| rng.u64(..)),
            _ => self.fill_with_objects(&mut rng),
        }
    }

    /// Objects of one type: a header, a pointer, a count, a hash, a name and padding.
    fn fill_with_objects(&mut self, rng: &mut Rng) {
        let (header, name) = (rng.u64(..), rng.u64(..));
        let heap = 0x7f00_0000_0000 | (rng.u64(..) & 0xff_ffff_0000);
        let used = rng.usize(WORDS / 16..=WORDS / 8) * 8;
        let (objects, free) = self.0.split_at_mut(used);
        for object in objects.chunks_exact_mut(8) {
            let bits = rng.u64(..);
            let (pointer, count, hash) = (heap | (bits & 0xfff8), (bits >> 16) & 0xff, bits >> 32);
            object.copy_from_slice(&[header, pointer, count, hash, name, !name, 0, 0]);
        }
        free.fill(0);
    }
}
