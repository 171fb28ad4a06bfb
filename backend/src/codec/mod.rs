//! Compression of single pages.

mod lz4;

use std::str::FromStr;

pub use pagepress_protocol::PAGE_SIZE;
use zstd::zstd_safe::{CCtx, DCtx};

pub type Page = [u8; PAGE_SIZE];

/// A page that shrinks by less than 3% is not worth a decode on each fault.
const MAX_COMPRESSED: usize = PAGE_SIZE - 128;
const ZSTD_LEVEL: i32 = 3;

/// How a record's payload is encoded. The numbers are stored.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Codec {
    Raw = 0,
    Lz4 = 1,
    Zstd = 2,
}

impl Codec {
    pub fn from_id(id: u8) -> Option<Self> {
        [Self::Raw, Self::Lz4, Self::Zstd]
            .get(usize::from(id))
            .copied()
    }
}

impl FromStr for Codec {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        match name {
            "lz4" => Ok(Self::Lz4),
            "zstd" => Ok(Self::Zstd),
            _ => Err("the codecs are lz4 and zstd".to_owned()),
        }
    }
}

/// The payload does not decode to a page.
#[derive(Debug, Eq, PartialEq)]
pub struct Undecodable;

/// One thread's working memory for the codecs, made on first use.
#[derive(Default)]
pub struct Coder {
    zstd_encoder: Option<CCtx<'static>>,
    zstd_decoder: Option<DCtx<'static>>,
}

impl Coder {
    /// Fills the start of `out`. Returns the codec used, which is
    /// [`Codec::Raw`] for an incompressible page, and the length.
    pub fn encode(&mut self, codec: Codec, page: &Page, out: &mut [u8]) -> (Codec, usize) {
        let len = match codec {
            Codec::Raw => None,
            Codec::Lz4 => lz4::compress(page, out),
            Codec::Zstd => {
                let encoder = self.zstd_encoder.get_or_insert_with(CCtx::create);
                encoder.compress(out, page, ZSTD_LEVEL).ok()
            }
        };
        match len {
            Some(len) if len <= MAX_COMPRESSED => (codec, len),
            _ => {
                out[..PAGE_SIZE].copy_from_slice(page);
                (Codec::Raw, PAGE_SIZE)
            }
        }
    }

    pub fn decode(
        &mut self,
        codec: Codec,
        payload: &[u8],
        page: &mut Page,
    ) -> Result<(), Undecodable> {
        let len = match codec {
            Codec::Raw => {
                *page = payload.try_into().map_err(|_| Undecodable)?;
                Some(PAGE_SIZE)
            }
            Codec::Lz4 => lz4::decompress(payload, page),
            Codec::Zstd => {
                let decoder = self.zstd_decoder.get_or_insert_with(DCtx::create);
                decoder.decompress(&mut page[..], payload).ok()
            }
        };
        if len == Some(PAGE_SIZE) {
            Ok(())
        } else {
            Err(Undecodable)
        }
    }
}

/// The word that `page` repeats, if it is same-filled.
pub fn fill_word(page: &Page) -> Option<u64> {
    let word = u64::from_le_bytes(*page.first_chunk()?);
    (page[8..] == page[..PAGE_SIZE - 8]).then_some(word)
}

/// Fills `page` with `word`.
pub fn fill(page: &mut Page, word: u64) {
    page.as_chunks_mut().0.fill(word.to_le_bytes());
}
