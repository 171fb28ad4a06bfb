//! The second stage: zstd, with a dictionary trained on the VM's own pages, over a
//! few neighbouring pages at a time.

use std::sync::Arc;

use zstd::zstd_safe::{CCtx, CDict, DDict, compress_bound, zstd_sys};

use super::page::{PAGE_SIZE, Page};

/// The most pages that share a record.
pub const MAX_GROUP: usize = 4;
/// On real heaps, half of this packs 1.5% worse, and twice as much 2% better.
pub const DICTIONARY_SIZE: usize = 112 << 10;
/// Enough pages to train on and to judge by.
pub const SAMPLE_PAGES: usize = 768;
/// What a group may come to under the fast codec.
const GROUP_BYTES: usize = 3072;
/// Level 9 takes twice as long for 1% less; level 5 is 5% worse.
const LEVEL: i32 = 6;

/// How many pages from the front share a record, given their lengths under a fast
/// codec. A fault decodes the whole record, in a time that follows its length; so
/// pages that compress well are grouped, and no fault costs much more than one page
/// that compresses badly.
pub fn group_len(fast_lens: impl Iterator<Item = usize>) -> usize {
    let totals = fast_lens.take(MAX_GROUP).scan(0, |total, len| {
        *total += len;
        Some(*total)
    });
    totals
        .take_while(|&total| total <= GROUP_BYTES)
        .count()
        .max(1)
}

pub struct Dictionary {
    /// Refers to `bytes`, and so is declared, and dropped, first.
    decoder: DDict<'static>,
    bytes: Vec<u8>,
}

impl Dictionary {
    pub fn new(bytes: Vec<u8>) -> Option<Self> {
        // SAFETY: the vector is never changed, so its buffer stays where it is until
        // after the decoder is dropped. No reference leaves for longer than `self`.
        let view: &'static [u8] =
            unsafe { std::slice::from_raw_parts(bytes.as_ptr(), bytes.len()) };
        Some(Self {
            decoder: DDict::try_create_by_reference(view)?,
            bytes,
        })
    }

    /// `None` if the pages are too few, or have nothing in common.
    pub fn train(pages: &[Page]) -> Option<Self> {
        let mut bytes = vec![0; DICTIONARY_SIZE];
        let sizes = vec![PAGE_SIZE; pages.len()];
        // The default trainer tries several settings, in five times the time and memory.
        let settings = zstd_sys::ZDICT_fastCover_params_t {
            k: 256,
            d: 8,
            f: 18,
            steps: 0,
            nbThreads: 0,
            splitPoint: 1.0,
            accel: 1,
            shrinkDict: 0,
            shrinkDictMaxRegression: 0,
            // Each record repeats the id, and a small one takes one byte.
            zParams: zstd_sys::ZDICT_params_t {
                compressionLevel: LEVEL,
                notificationLevel: 0,
                dictID: 1,
            },
        };
        let count = pages.len().try_into().ok()?;
        // SAFETY: `pages` holds `count` samples of the sizes given, and the trainer
        // writes no more than the length of `bytes`.
        let len = unsafe {
            let samples = pages.as_ptr().cast();
            zstd_sys::ZDICT_trainFromBuffer_fastCover(
                bytes.as_mut_ptr().cast(),
                bytes.len(),
                samples,
                sizes.as_ptr(),
                count,
                settings,
            )
        };
        // An error is a huge length.
        bytes.truncate(Some(len).filter(|&len| len <= DICTIONARY_SIZE)?);
        Self::new(bytes)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The RAM that it takes in this process.
    pub fn footprint(&self) -> usize {
        self.bytes.len() + self.decoder.sizeof()
    }

    pub(super) fn decoder(&self) -> &DDict<'_> {
        &self.decoder
    }
}

/// The working memory for packing: a megabyte or two, made on first use.
#[derive(Default)]
pub struct Press {
    context: Option<CCtx<'static>>,
    /// The search tables of the dictionary last used.
    prepared: Option<(Arc<Dictionary>, CDict<'static>)>,
    payload: Vec<u8>,
}

impl Press {
    /// Compresses `pages` as one payload, which may be longer than they are.
    pub fn pack(&mut self, pages: &[u8], dictionary: Option<&Arc<Dictionary>>) -> Option<&[u8]> {
        let context = self.context.get_or_insert_with(CCtx::create);
        self.payload.clear();
        self.payload.reserve(compress_bound(pages.len()));
        let outcome = match dictionary {
            None => context.compress(&mut self.payload, pages, LEVEL),
            Some(dictionary) => {
                let prepared = match self
                    .prepared
                    .take()
                    .filter(|prepared| Arc::ptr_eq(&prepared.0, dictionary))
                {
                    Some(prepared) => prepared,
                    None => (
                        Arc::clone(dictionary),
                        CDict::try_create(&dictionary.bytes, LEVEL)?,
                    ),
                };
                context.compress_using_cdict(
                    &mut self.payload,
                    pages,
                    &self.prepared.insert(prepared).1,
                )
            }
        };
        outcome.ok().map(|_| &self.payload[..])
    }

    /// What `pages` come to, each packed by itself.
    pub fn measure(&mut self, pages: &[Page], dictionary: Option<&Arc<Dictionary>>) -> usize {
        pages
            .iter()
            .map(|page| self.pack(page, dictionary).map_or(PAGE_SIZE, <[u8]>::len))
            .sum()
    }
}
