//! Fixed Huffman codes for bytes, in four bit streams that are decoded side by side.
//!
//! Symbols are dealt to the streams in turn. Codes are canonical, and start at the lowest
//! bit of a byte.

use crate::codec::{Output, PAGE_SIZE};

pub const STREAMS: usize = 4;
/// The longest code. Five of them fit in the bits that one load gives.
pub const MAX_BITS: usize = 11;
const BATCH: usize = 5;
const RUNS: usize = 16;

/// A symbol for each stream.
pub type Row = [u8; STREAMS];

pub struct Code {
    /// 0 for a symbol that cannot occur.
    lens: [u8; 256],
    /// In the highest bits.
    bits: [u64; 256],
    /// By the next bits of a stream: the symbol in the high byte, its length in the low.
    lookup: [u16; 1 << MAX_BITS],
}

impl Code {
    /// From a hex digit for each symbol's length. The code must be complete.
    pub const fn new(digits: &str) -> Self {
        let mut code = Self {
            lens: [0; _],
            bits: [0; _],
            lookup: [0; _],
        };
        let (mut next, mut len) = (0u16, 1);
        while len <= MAX_BITS {
            let mut symbol = 0;
            while symbol < digits.len() {
                if digits.as_bytes()[symbol] == b"0123456789ab"[len] {
                    let bits = next.reverse_bits() >> (16 - len);
                    (code.lens[symbol], code.bits[symbol]) =
                        (len as u8, (bits as u64) << (64 - len));
                    let mut index = bits as usize;
                    while index < code.lookup.len() {
                        code.lookup[index] = (symbol << 8 | len) as u16;
                        index += 1 << len;
                    }
                    next += 1;
                }
                symbol += 1;
            }
            (next, len) = (next << 1, len + 1);
        }
        assert!(next == 2 << MAX_BITS, "the code is not complete");
        code
    }
}

/// Codes for one kind of symbol, of which each page takes the best.
pub struct Family<const N: usize> {
    pub codes: [Code; N],
    /// Each symbol's length in each code.
    costs: [[u8; N]; 256],
}

impl<const N: usize> Family<N> {
    pub const fn new(lens: [&str; N]) -> Self {
        let mut family = Self {
            codes: [const { Code::new("11") }; N],
            costs: [[0; N]; 256],
        };
        let mut index = 0;
        while index < N {
            family.codes[index] = Code::new(lens[index]);
            let mut symbol = 0;
            while symbol < 256 {
                family.costs[symbol][index] = family.codes[index].lens[symbol];
                symbol += 1;
            }
            index += 1;
        }
        family
    }

    /// The code that is best for `symbols`, judged by at most [`RUNS`] runs of 16 of them.
    #[inline(always)]
    pub fn best_for(&self, symbols: &[u8]) -> usize {
        let mut totals = [0u16; N];
        let all = symbols.as_chunks::<16>().0;
        for run in all.iter().step_by(all.len().div_ceil(RUNS).max(1)) {
            let mut sums = [0u8; N];
            for &symbol in run {
                for (sum, cost) in sums.iter_mut().zip(&self.costs[usize::from(symbol)]) {
                    *sum = sum.wrapping_add(*cost);
                }
            }
            for (total, sum) in totals.iter_mut().zip(sums) {
                *total = total.wrapping_add(sum.into());
            }
        }
        let ranks: [u32; N] =
            std::array::from_fn(|index| u32::from(totals[index]) << 8 | index as u32);
        usize::from(ranks.into_iter().fold(u32::MAX, u32::min) as u8)
    }
}

/// Writes one stream.
pub struct Writer<'a> {
    out: &'a mut Output,
    /// In bits.
    position: usize,
    /// The latest bits, with the newest the highest.
    latest: u64,
}

impl<'a> Writer<'a> {
    /// What passes the first [`PAGE_SIZE`] bytes of `out` wraps around, and spoils it.
    pub fn new(out: &'a mut Output, start: usize) -> Self {
        Self {
            out,
            position: 8 * start,
            latest: 0,
        }
    }

    /// Writes the symbol that each row has for stream `S`.
    #[inline(always)]
    pub fn write<const S: usize>(&mut self, rows: &[Row], code: &Code) {
        let (batches, rest) = rows.as_chunks::<BATCH>();
        for batch in batches {
            self.write_batch::<S>(batch, code);
        }
        if !rest.is_empty() {
            self.write_batch::<S>(rest, code);
        }
    }

    #[inline(always)]
    fn write_batch<const S: usize>(&mut self, rows: &[Row], code: &Code) {
        let start = self.position & !7;
        for row in rows {
            let (len, bits) = (
                code.lens[usize::from(row[S])],
                code.bits[usize::from(row[S])],
            );
            self.latest = self.latest.wrapping_shr(len.into()) | bits;
            self.position = self.position.wrapping_add(len.into());
        }
        let unwritten = self
            .latest
            .wrapping_shr(start.wrapping_sub(self.position) as u32);
        self.out[start / 8 % PAGE_SIZE..][..8].copy_from_slice(&unwritten.to_le_bytes());
    }

    /// The byte after the last that was written.
    pub fn finish(self) -> usize {
        self.position.div_ceil(8)
    }
}

/// Room for the streams, such that no place that a reader can reach needs a check.
pub type Padded = [u8; PAGE_SIZE + 8];

/// Reads all the streams. Past their ends it gives nonsense, which the caller finds out
/// from [`Self::ends`].
pub struct Reader<'a> {
    bytes: &'a Padded,
    /// In bits.
    positions: [usize; STREAMS],
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a Padded, starts: [usize; STREAMS]) -> Self {
        Self {
            bytes,
            positions: starts.map(|start| 8 * start),
        }
    }

    #[inline(always)]
    pub fn read(&mut self, rows: &mut [Row], codes: [&Code; STREAMS]) {
        let (batches, rest) = rows.as_chunks_mut::<BATCH>();
        for batch in batches {
            self.read_batch(batch, codes);
        }
        self.read_batch(rest, codes);
    }

    #[inline(always)]
    fn read_batch(&mut self, rows: &mut [Row], codes: [&Code; STREAMS]) {
        let mut windows = [0; STREAMS];
        for (window, position) in windows.iter_mut().zip(self.positions) {
            let bytes = self.bytes[position / 8 % PAGE_SIZE..]
                .first_chunk()
                .expect("it is padded");
            // The top bit is shifted down with the rest, and so counts the bits used.
            *window = u64::from_le_bytes(*bytes) >> (position % 8) | 1 << 63;
        }
        for row in rows {
            for stream in 0..STREAMS {
                let entry = codes[stream].lookup[windows[stream] as usize % (1 << MAX_BITS)];
                row[stream] = (entry >> 8) as u8;
                windows[stream] = windows[stream].wrapping_shr(entry.into());
            }
        }
        for (position, window) in self.positions.iter_mut().zip(windows) {
            *position = position.wrapping_add(window.leading_zeros() as usize);
        }
    }

    /// The byte after the last that was read of each stream.
    pub fn ends(&self) -> [usize; STREAMS] {
        self.positions.map(|position| position.div_ceil(8))
    }
}
