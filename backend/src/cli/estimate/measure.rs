//! What pages cost when they are kept as the store would keep them.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::codec::deep::{GROUP_BYTES, Grouper};
use crate::codec::dense::{Dictionary, Effort, Press, SAMPLE_PAGES, group_len};
use crate::codec::{Cascade, Chooser, Coder, Output, PAGE_SIZE, Page};
use crate::store::footprint;

/// Pages between reports of progress.
const STEP: usize = 256;
/// A few seconds of work.
const MAX_DEEP_PAGES: usize = 4096;

#[derive(Clone, Copy)]
pub enum Method {
    Fast(Cascade),
    Packed,
    Deep,
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fast(cascade) => cascade.fmt(f),
            Self::Packed => f.write_str("packed"),
            Self::Deep => f.write_str("deep"),
        }
    }
}

pub struct Cost {
    /// Records and table entries.
    pub bytes: usize,
    /// What does not grow with the number of pages.
    pub fixed_bytes: usize,
    pub compress_micros: f64,
    /// The mean time to decode the record that a page is in.
    pub fault_micros: f64,
}

#[derive(Default)]
struct Meter {
    coder: Coder,
    chooser: Chooser,
    bytes: usize,
    /// What the pages that were packed deeply had come to before.
    packed_bytes: usize,
    compress: Duration,
    fault: Duration,
}

impl Method {
    /// `progress` hears how many pages are done.
    pub fn measure(self, pages: &[Page], progress: &dyn Fn(usize)) -> Cost {
        let mut meter = Meter::default();
        progress(0);
        let dictionary = (!matches!(self, Self::Fast(_)))
            .then(|| train(pages))
            .flatten();
        let mut press = Press::default();
        // The deep level is slow, so it is judged by some of the steps.
        let stride = match self {
            Self::Deep => pages.len().div_ceil(MAX_DEEP_PAGES).max(1),
            _ => 1,
        };
        let mut measured = 0;
        for (step, pages) in pages.chunks(STEP).enumerate().step_by(stride) {
            match self {
                Self::Fast(cascade) => {
                    for page in pages {
                        meter.fast(cascade, page);
                    }
                }
                Self::Packed => drop(meter.packed(pages, &mut press, dictionary.as_ref())),
                Self::Deep => meter.deep(pages, &mut press, dictionary.as_ref()),
            }
            measured += pages.len();
            progress(step * STEP + pages.len());
        }
        if stride > 1 {
            // What they gain on the packed level varies far less than their size.
            let packed = Self::Packed.measure(pages, &|_| ()).bytes as f64;
            meter.bytes = (packed * meter.bytes as f64 / meter.packed_bytes as f64) as usize;
        }
        let micros = |time: Duration| time.as_secs_f64() * 1e6 / measured.max(1) as f64;
        Cost {
            bytes: meter.bytes,
            fixed_bytes: dictionary.map_or(0, |dictionary| {
                dictionary.footprint() + dictionary.bytes().len()
            }),
            compress_micros: micros(meter.compress),
            fault_micros: micros(meter.fault),
        }
    }
}

/// On at most one page in eight, so that it cannot flatter itself.
fn train(pages: &[Page]) -> Option<Arc<Dictionary>> {
    let sample: Vec<Page> = pages
        .iter()
        .step_by((pages.len() / SAMPLE_PAGES).max(8))
        .copied()
        .collect();
    (sample.len() >= SAMPLE_PAGES / 3)
        .then(|| Dictionary::train(&sample))
        .flatten()
        .map(Arc::new)
}

impl Meter {
    /// Returns the payload's length.
    fn fast(&mut self, cascade: Cascade, page: &Page) -> usize {
        // The daemon works on a copy too, so the page is in the cache.
        let (mut page, mut out) = (*page, [0; size_of::<Output>()]);
        let start = Instant::now();
        let (codec, len) = self
            .chooser
            .compress(cascade, &mut self.coder, &page, &mut out);
        let encoded = Instant::now();
        self.coder
            .decompress(codec, &out[..len], &mut page)
            .expect("a codec decodes its own output");
        self.fault += encoded.elapsed();
        self.compress += encoded - start;
        self.bytes += footprint(1, len);
        len
    }

    /// Returns each page's share of its record.
    fn packed(
        &mut self,
        pages: &[Page],
        press: &mut Press,
        dictionary: Option<&Arc<Dictionary>>,
    ) -> Vec<usize> {
        let mut first_stage = Self::default();
        let lens: Vec<_> = pages
            .iter()
            .map(|page| first_stage.fast(Cascade::default(), page))
            .collect();
        let mut shares = Vec::new();
        while shares.len() < pages.len() {
            let (pages, lens) = (&pages[shares.len()..], &lens[shares.len()..]);
            let count = group_len(lens.iter().copied());
            let unpacked = lens[..count].iter().map(|&len| footprint(1, len)).sum();
            let bytes = self
                .group(&pages[..count], Effort::PACKED, press, dictionary)
                .min(unpacked);
            self.bytes += bytes;
            shares.resize(shares.len() + count, bytes / count);
        }
        shares
    }

    fn deep(&mut self, pages: &[Page], press: &mut Press, dictionary: Option<&Arc<Dictionary>>) {
        let (mut second_stage, mut grouper) = (Self::default(), Grouper::default());
        let shares = second_stage.packed(pages, &mut Press::default(), dictionary);
        self.packed_bytes += second_stage.bytes;
        for (page, share) in pages.iter().zip(shares) {
            grouper.add(page, page, share);
        }
        while let Some(group) = grouper.next_group(GROUP_BYTES) {
            let group: Vec<Page> = group.into_iter().copied().collect();
            self.bytes += self.group(&group, Effort::DEEP, press, dictionary);
        }
    }

    /// Times one record of `pages`, and returns its footprint.
    fn group(
        &mut self,
        pages: &[Page],
        effort: Effort,
        press: &mut Press,
        dictionary: Option<&Arc<Dictionary>>,
    ) -> usize {
        let mut decoded = pages.to_vec();
        let start = Instant::now();
        let Some(payload) = press.pack_group(effort, &mut decoded, dictionary) else {
            return pages.len() * footprint(1, PAGE_SIZE);
        };
        let encoded = Instant::now();
        let outcome = self
            .coder
            .unpack_group(payload, dictionary.map(Arc::as_ref), &mut decoded);
        outcome.expect("zstd decodes its own output");
        self.fault += encoded.elapsed() * pages.len() as u32;
        self.compress += encoded - start;
        footprint(pages.len(), payload.len())
    }
}
