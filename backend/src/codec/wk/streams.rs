//! What the portable and the vectorised encoder share: the streams that both fill.

use crate::codec::page::{Output, PAGE_SIZE};

pub const WORDS: usize = PAGE_SIZE / 4;
pub const TAG_BYTES: usize = WORDS / 4;
pub const LOW_BITS: u32 = 10;
pub const LOW_MASK: u32 = (1 << LOW_BITS) - 1;
pub const HASH_FACTOR: u32 = 0x9e37_79b1;

/// A run of values, with room for a whole vector past the last.
pub struct Stream {
    pub values: [u32; WORDS + 8],
    pub len: usize,
}

impl Stream {
    const EMPTY: Self = Self {
        values: [0; WORDS + 8],
        len: 0,
    };

    pub fn push(&mut self, value: u32) {
        self.values[self.len] = value;
        self.len += 1;
    }

    /// Writes the values to `out`, `N` of `bits` each in `BYTES` bytes. Returns the length.
    fn pack<const N: usize, const BYTES: usize>(&mut self, bits: usize, out: &mut [u8]) -> usize {
        self.values[self.len..][..N].fill(0);
        let groups = &self.values.as_chunks::<N>().0[..self.len.div_ceil(N)];
        for (bytes, group) in out.as_chunks_mut::<BYTES>().0.iter_mut().zip(groups) {
            let packed = (0..N).fold(0, |packed, place| packed | group[place] << (bits * place));
            bytes.copy_from_slice(&packed.to_le_bytes()[..BYTES]);
        }
        groups.len() * BYTES
    }
}

/// What the modelling pass finds, before it is packed.
pub struct Streams {
    pub tags: [u8; TAG_BYTES],
    pub missed: Stream,
    pub indices: Stream,
    pub lows: Stream,
}

impl Streams {
    pub const EMPTY: Self = Self {
        tags: [0; TAG_BYTES],
        missed: Stream::EMPTY,
        indices: Stream::EMPTY,
        lows: Stream::EMPTY,
    };

    pub fn pack(&mut self, out: &mut Output) -> usize {
        out[..TAG_BYTES].copy_from_slice(&self.tags);
        let mut len = TAG_BYTES;
        len += self.missed.pack::<1, 4>(32, &mut out[len..]);
        len += self.indices.pack::<2, 1>(4, &mut out[len..]);
        len + self.lows.pack::<3, 4>(LOW_BITS as usize, &mut out[len..])
    }
}
