//! What pages cost when they are kept as the store would keep them.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::codec::dense::{Dictionary, MAX_GROUP, Press, SAMPLE_PAGES, group_len};
use crate::codec::{Cascade, Chooser, Coder, Output, PAGE_SIZE, Page};
use crate::store::footprint;

/// Pages between reports of progress.
const STEP: usize = 256;

#[derive(Clone, Copy)]
pub enum Method {
    Fast(Cascade),
    Packed,
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fast(cascade) => cascade.fmt(f),
            Self::Packed => f.write_str("packed"),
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
    compress: Duration,
    fault: Duration,
}

impl Method {
    /// `progress` hears how many pages are done.
    pub fn measure(self, pages: &[Page], progress: impl Fn(usize)) -> Cost {
        let mut meter = Meter::default();
        progress(0);
        let dictionary = matches!(self, Self::Packed).then(|| train(pages)).flatten();
        let mut press = Press::default();
        for (step, pages) in (1..).zip(pages.chunks(STEP)) {
            match self {
                Self::Fast(cascade) => {
                    for page in pages {
                        meter.fast(cascade, page);
                    }
                }
                Self::Packed => meter.packed(pages, &mut press, dictionary.as_ref()),
            }
            progress((step - 1) * STEP + pages.len());
        }
        let micros = |time: Duration| time.as_secs_f64() * 1e6 / pages.len().max(1) as f64;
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

    fn packed(
        &mut self,
        mut pages: &[Page],
        press: &mut Press,
        dictionary: Option<&Arc<Dictionary>>,
    ) {
        let mut first_stage = Self::default();
        let mut lens = &pages
            .iter()
            .map(|page| first_stage.fast(Cascade::default(), page))
            .collect::<Vec<_>>()[..];
        let mut decoded = [0; MAX_GROUP * PAGE_SIZE];
        while !pages.is_empty() {
            let count = group_len(lens.iter().copied());
            let unpacked = lens[..count].iter().map(|&len| footprint(1, len)).sum();
            let start = Instant::now();
            let payload = press.pack(pages[..count].as_flattened(), dictionary);
            let encoded = Instant::now();
            self.bytes += payload.map_or(unpacked, |payload| {
                let outcome = self.coder.unpack(
                    payload,
                    dictionary.map(Arc::as_ref),
                    &mut decoded[..count * PAGE_SIZE],
                );
                outcome.expect("zstd decodes its own output");
                footprint(count, payload.len()).min(unpacked)
            });
            self.fault += encoded.elapsed() * count as u32;
            self.compress += encoded - start;
            (pages, lens) = (&pages[count..], &lens[count..]);
        }
    }
}
