//! The list of codecs, and the calls into each.

use zstd::zstd_safe::{CCtx, DCtx};

use super::dense::Dictionary;
use super::page::{Output, PAGE_SIZE, Page};
use super::{lz4, wk, wk64};

const ZSTD_LEVEL: i32 = 3;

/// How a record's payload is encoded. The numbers are stored.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Codec {
    Raw = 0,
    Lz4 = 1,
    Zstd = 2,
    Lzo = 3,
    WkDm = 4,
    Wk4x4 = 5,
    Wk64 = 6,
}

impl Codec {
    pub const ALL: [Self; 7] = [
        Self::Raw,
        Self::Lz4,
        Self::Zstd,
        Self::Lzo,
        Self::WkDm,
        Self::Wk4x4,
        Self::Wk64,
    ];

    pub fn from_id(id: u8) -> Option<Self> {
        Self::ALL.get(usize::from(id)).copied()
    }

    pub fn name(self) -> &'static str {
        ["raw", "lz4", "zstd", "lzo", "wkdm", "wk4x4", "wk64"][self as usize]
    }
}

/// The payload does not decode to its pages.
#[derive(Debug, Eq, PartialEq)]
pub struct Undecodable;

/// One thread's working memory for the codecs, made on first use.
#[derive(Default)]
pub struct Coder {
    zstd_encoder: Option<CCtx<'static>>,
    zstd_decoder: Option<DCtx<'static>>,
    wk64: Option<Box<wk64::Workspace>>,
    lzo: Option<Box<lzokay::compress::Dict>>,
}

impl Coder {
    /// Fills the start of `out` and returns its length, which may exceed a page.
    pub fn encode(&mut self, codec: Codec, page: &Page, out: &mut Output) -> Option<usize> {
        match codec {
            Codec::Raw => {
                out[..PAGE_SIZE].copy_from_slice(page);
                Some(PAGE_SIZE)
            }
            Codec::Lz4 => lz4::compress(page, out),
            Codec::Zstd => self
                .zstd_encoder
                .get_or_insert_with(CCtx::create)
                .compress(&mut out[..], page, ZSTD_LEVEL)
                .ok(),
            Codec::Lzo => lzokay::compress::compress_no_alloc(
                page,
                out,
                self.lzo.get_or_insert_with(lzokay::compress::Dict::new),
            )
            .ok(),
            Codec::WkDm => Some(wk::compress_dm(page, out)),
            Codec::Wk4x4 => Some(wk::compress::<wk::FourByFour>(page, out)),
            Codec::Wk64 => Some(wk64::compress(page, self.wk64.get_or_insert_default(), out)),
        }
    }

    pub fn decode(
        &mut self,
        codec: Codec,
        payload: &[u8],
        page: &mut Page,
    ) -> Result<(), Undecodable> {
        let whole = |len: usize| (len == PAGE_SIZE).then_some(());
        match codec {
            Codec::Raw => whole(payload.len()).map(|()| page.copy_from_slice(payload)),
            Codec::Lz4 => lz4::decompress(payload, page).and_then(whole),
            Codec::Zstd => return self.unpack(payload, None, page),
            Codec::Lzo => lzokay::decompress::decompress(payload, page)
                .ok()
                .and_then(whole),
            Codec::WkDm => wk::decompress::<wk::DirectMapped>(payload, page),
            Codec::Wk4x4 => wk::decompress::<wk::FourByFour>(payload, page),
            Codec::Wk64 => wk64::decompress(payload, page),
        }
        .ok_or(Undecodable)
    }

    /// Decodes a zstd payload that must fill `pages` exactly.
    pub fn unpack(
        &mut self,
        payload: &[u8],
        dictionary: Option<&Dictionary>,
        pages: &mut [u8],
    ) -> Result<(), Undecodable> {
        let decoder = self.zstd_decoder.get_or_insert_with(DCtx::create);
        let len = match dictionary {
            Some(dictionary) => {
                decoder.decompress_using_ddict(pages, payload, dictionary.decoder())
            }
            None => decoder.decompress(pages, payload),
        };
        if len == Ok(pages.len()) {
            Ok(())
        } else {
            Err(Undecodable)
        }
    }
}
