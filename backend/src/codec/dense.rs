//! The second stage: zstd, with a dictionary trained on the VM's own pages, over a
//! few neighbouring pages at a time.

use std::io::Cursor;
use std::sync::{Arc, Weak};

use zstd::zstd_safe::{CCtx, CParameter, DDict, compress_bound, zstd_sys};

use super::delta;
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
/// Matches of three bytes suit heaps, so level 13 is 10% worse. Level 19 is no better.
const DEEP_LEVEL: i32 = 16;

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
            d: 6,
            // The table of counts, which takes six bytes an entry, goes by the sample.
            f: if pages.len() > SAMPLE_PAGES / 2 {
                18
            } else {
                17
            },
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

/// How hard zstd looks for matches.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) struct Effort {
    level: i32,
    /// The logarithms of the sizes of zstd's two search tables. 0 leaves them to zstd.
    tables: (u32, u32),
}

impl Effort {
    pub const PACKED: Self = Self {
        level: LEVEL,
        tables: (0, 0),
    };
    /// Fifteen times the time, and 4.5 MiB.
    pub const DEEP: Self = Self {
        level: DEEP_LEVEL,
        tables: (0, 0),
    };

    /// Under half of the memory, for 2 to 3% more bytes.
    pub fn in_less_memory(self) -> Self {
        Self {
            tables: (14, 15),
            ..self
        }
    }
}

/// A zstd context, which has its own copy of the dictionary and of its search tables.
struct Context {
    zstd: CCtx<'static>,
    effort: Effort,
    dictionary: Weak<Dictionary>,
}

impl Context {
    fn new(effort: Effort, dictionary: Option<&Arc<Dictionary>>) -> Option<Self> {
        let mut zstd = CCtx::try_create()?;
        let Effort {
            level,
            tables: (hash, chain),
        } = effort;
        for parameter in [
            CParameter::CompressionLevel(level),
            CParameter::HashLog(hash),
            CParameter::ChainLog(chain),
        ] {
            zstd.set_parameter(parameter).ok()?;
        }
        zstd.load_dictionary(dictionary.map_or(&[], |dictionary| dictionary.bytes()))
            .ok()?;
        let dictionary = dictionary.map_or_else(Weak::new, Arc::downgrade);
        Some(Self {
            zstd,
            effort,
            dictionary,
        })
    }
}

/// The working memory for packing: a megabyte or more, made on first use.
#[derive(Default)]
pub struct Press {
    context: Option<Context>,
    /// For choosing filters.
    trials: Option<CCtx<'static>>,
    payload: Vec<u8>,
}

impl Press {
    /// Compresses `pages` as one payload, which may be longer than they are.
    pub fn pack(&mut self, pages: &[u8], dictionary: Option<&Arc<Dictionary>>) -> Option<&[u8]> {
        self.payload.clear();
        self.append(Effort::PACKED, pages, dictionary)?;
        Some(&self.payload)
    }

    /// The payload of a record of `pages`. If they are over [`MAX_GROUP`], it starts with
    /// the stride of each one's [`delta`] filter. They are left as they were.
    pub(crate) fn pack_group(
        &mut self,
        effort: Effort,
        pages: &mut [Page],
        dictionary: Option<&Arc<Dictionary>>,
    ) -> Option<&[u8]> {
        self.payload.clear();
        if pages.len() > MAX_GROUP {
            let trials = self.trials.get_or_insert_with(CCtx::create);
            self.payload
                .extend(pages.iter().map(|page| delta::choose(page, trials)));
        }
        let strides = self.payload.clone();
        pages
            .iter_mut()
            .zip(&strides)
            .for_each(|(page, &stride)| delta::apply(page, stride));
        let outcome = self.append(effort, pages.as_flattened(), dictionary);
        pages
            .iter_mut()
            .zip(&strides)
            .for_each(|(page, &stride)| delta::undo(page, stride));
        outcome.map(|()| &self.payload[..])
    }

    /// Adds a zstd frame to the payload.
    fn append(
        &mut self,
        effort: Effort,
        pages: &[u8],
        dictionary: Option<&Arc<Dictionary>>,
    ) -> Option<()> {
        let wanted = dictionary.map_or_else(Weak::new, Arc::downgrade);
        let suits =
            |context: &Context| context.effort == effort && context.dictionary.ptr_eq(&wanted);
        let context = self
            .context
            .take()
            .filter(suits)
            .or_else(|| Context::new(effort, dictionary))?;
        let start = self.payload.len() as u64;
        self.payload.reserve(compress_bound(pages.len()));
        let mut out = Cursor::new(&mut self.payload);
        out.set_position(start);
        self.context
            .insert(context)
            .zstd
            .compress2(&mut out, pages)
            .ok()
            .map(drop)
    }

    /// What `pages` come to, each packed by itself.
    pub fn measure(&mut self, pages: &[Page], dictionary: Option<&Arc<Dictionary>>) -> usize {
        pages
            .iter()
            .map(|page| self.pack(page, dictionary).map_or(PAGE_SIZE, <[u8]>::len))
            .sum()
    }
}
