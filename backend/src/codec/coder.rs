//! The calls into each codec.

use zstd::zstd_safe::{CCtx, DCtx};

use super::dense::{Dictionary, MAX_GROUP};
use super::list::{Codec, CodecId};
use super::page::{Output, PAGE_SIZE, Page};
use super::{delta, lz4, lz64, wk, wk64};

const ZSTD_LEVEL: i32 = 3;

/// The payload does not decode to its pages.
#[derive(Debug, Eq, PartialEq)]
pub struct Undecodable;

/// One thread's working memory for the codecs, made on first use.
#[derive(Default)]
pub struct Coder {
    zstd_encoder: Option<CCtx<'static>>,
    zstd_decoder: Option<DCtx<'static>>,
    wk64: Option<Box<wk64::Workspace>>,
    lz64_encoder: Option<Box<lz64::Encoder>>,
    lz64_decoder: Option<Box<lz64::Decoder>>,
    lzo: Option<Box<lzokay::compress::Dict>>,
}

impl Coder {
    /// As [`Self::compress`].
    pub fn encode(&mut self, codec: Codec, page: &Page, out: &mut Output) -> Option<usize> {
        self.compress(codec.into(), page, out)
    }

    /// As [`Self::decompress`].
    pub fn decode(
        &mut self,
        codec: Codec,
        payload: &[u8],
        page: &mut Page,
    ) -> Result<(), Undecodable> {
        self.decompress(codec.into(), payload, page)
    }

    /// Fills the start of `out` and returns its length, which may exceed a page. A codec
    /// may give up on a page that it cannot shorten.
    pub fn compress(&mut self, codec: CodecId, page: &Page, out: &mut Output) -> Option<usize> {
        match codec {
            CodecId::Raw => {
                out[..PAGE_SIZE].copy_from_slice(page);
                Some(PAGE_SIZE)
            }
            CodecId::Lz4 => lz4::compress(page, out),
            CodecId::Zstd => self
                .zstd_encoder
                .get_or_insert_with(CCtx::create)
                .compress(&mut out[..], page, ZSTD_LEVEL)
                .ok(),
            CodecId::Lzo => lzokay::compress::compress_no_alloc(
                page,
                out,
                self.lzo.get_or_insert_with(lzokay::compress::Dict::new),
            )
            .ok(),
            CodecId::WkDm => Some(wk::compress_dm(page, out)),
            CodecId::Wk4x4 => Some(wk::compress::<wk::FourByFour>(page, out)),
            CodecId::Wk64 => Some(wk64::compress(page, self.wk64.get_or_insert_default(), out)),
            CodecId::Lz64 => self
                .lz64_encoder
                .get_or_insert_default()
                .compress(page, out),
        }
    }

    pub fn decompress(
        &mut self,
        codec: CodecId,
        payload: &[u8],
        page: &mut Page,
    ) -> Result<(), Undecodable> {
        let whole = |len: usize| (len == PAGE_SIZE).then_some(());
        match codec {
            CodecId::Raw => whole(payload.len()).map(|()| page.copy_from_slice(payload)),
            CodecId::Lz4 => lz4::decompress(payload, page).and_then(whole),
            CodecId::Zstd => return self.unpack(payload, None, page),
            CodecId::Lzo => lzokay::decompress::decompress(payload, page)
                .ok()
                .and_then(whole),
            CodecId::WkDm => wk::decompress::<wk::DirectMapped>(payload, page),
            CodecId::Wk4x4 => wk::decompress::<wk::FourByFour>(payload, page),
            CodecId::Wk64 => wk64::decompress(payload, page),
            CodecId::Lz64 => self
                .lz64_decoder
                .get_or_insert_default()
                .decompress(payload, page),
        }
        .ok_or(Undecodable)
    }

    /// Decodes what `Press::pack_group` made of as many pages.
    pub(crate) fn unpack_group(
        &mut self,
        payload: &[u8],
        dictionary: Option<&Dictionary>,
        pages: &mut [Page],
    ) -> Result<(), Undecodable> {
        let filtered = if pages.len() > MAX_GROUP {
            pages.len()
        } else {
            0
        };
        let (strides, frame) = payload.split_at_checked(filtered).ok_or(Undecodable)?;
        self.unpack(frame, dictionary, pages.as_flattened_mut())?;
        pages
            .iter_mut()
            .zip(strides)
            .for_each(|(page, &stride)| delta::undo(page, stride));
        Ok(())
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
