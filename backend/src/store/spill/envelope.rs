//! A record as it lies in the spill, sealed with AES-256-GCM.
//!
//! ```text
//! record length (2) | the record, encrypted | tag (16) | zeroes (6)
//! ```
//!
//! The nonce is the segment's generation and the envelope's offset in it. So an
//! envelope opens only where and when it was written: what a lost write left
//! behind, or an old copy put back, fails like any other damage.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use crate::store::units::ENVELOPE;

const PREFIX: usize = 2;
const TAG: usize = 16;

/// Counts writes of segments. No two writes under one key have the same.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Generation(pub u64);

pub struct Cipher(LessSafeKey);

impl Cipher {
    pub fn new(key: &[u8; 32]) -> Self {
        Self(LessSafeKey::new(
            UnboundKey::new(&AES_256_GCM, key).expect("AES-256 takes 32 bytes"),
        ))
    }

    /// Writes the envelope of `record` to `out`, which is just long enough.
    pub fn seal(&self, record: &[u8], generation: Generation, offset: usize, out: &mut [u8]) {
        let (prefix, rest) = out.split_at_mut(PREFIX);
        let (body, rest) = rest.split_at_mut(record.len());
        prefix.copy_from_slice(&(record.len() as u16).to_le_bytes());
        body.copy_from_slice(record);
        let tag =
            (self
                .0
                .seal_in_place_separate_tag(nonce(generation, offset), Aad::empty(), body))
            .expect("a record is far below the length limit of GCM");
        rest[..TAG].copy_from_slice(tag.as_ref());
        rest[TAG..].fill(0);
    }

    /// Decrypts `envelope` in place and returns its record, if it is authentic.
    pub fn open<'a>(
        &self,
        envelope: &'a mut [u8],
        generation: Generation,
        offset: usize,
    ) -> Option<&'a [u8]> {
        let len = envelope.len().checked_sub(ENVELOPE)?;
        let sealed = &mut envelope[PREFIX..PREFIX + len + TAG];
        Some(
            self.0
                .open_in_place(nonce(generation, offset), Aad::empty(), sealed)
                .ok()?,
        )
    }
}

/// The length of the envelope that `bytes` starts with, if there is one.
pub fn peek_len(bytes: &[u8]) -> Option<usize> {
    let record = usize::from(u16::from_le_bytes(*bytes.first_chunk()?));
    Some(record + ENVELOPE).filter(|&len| record > 0 && len <= bytes.len())
}

fn nonce(generation: Generation, offset: usize) -> Nonce {
    let mut nonce = [0; 12];
    nonce[..8].copy_from_slice(&generation.0.to_le_bytes());
    nonce[8..].copy_from_slice(&(offset as u32).to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}
