//! One guest's sealed pages: blocks of 256 KiB, each encrypted with AES-256-GCM.
//!
//! ```text
//! block      length (4) | contents | zeroes | tag (16)
//! manifest   the device's slots (4) | blocks (8) | history
//! ```
//!
//! The first block holds the manifest, and each other one a batch. The key is derived from the
//! image's salt, and the nonce is the block's number, so a block opens only in its own place.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::{Duration, UNIX_EPOCH};

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::store::lineage::History;
use crate::store::transfer::MAX_BATCH;
use crate::store::units::{ByteCount, ZONE_SIZE};
use crate::sys::files::read_up_to;
use crate::sys::secret::{Secret, random};

pub const BLOCK: u64 = ZONE_SIZE as u64;
const TAG: usize = 16;
const _: () = assert!(4 + MAX_BATCH + TAG == BLOCK as usize);

/// What the label says of an image. Nothing here is secret, and nothing is trusted.
#[derive(Clone, Copy, Debug, Eq, FromBytes, Immutable, IntoBytes, PartialEq)]
#[repr(C)]
pub struct Image {
    offset: U64,
    len: U64,
    pages: U64,
    /// In seconds since 1970.
    sealed_at: U64,
    salt: [u8; 16],
    /// Tells whether a secret is the right one.
    key_check: [u8; 8],
}

impl Image {
    pub(super) fn new(offset: u64, pages: u64, secret: &Secret) -> io::Result<Self> {
        let salt = random()?;
        Ok(Self {
            offset: offset.into(),
            len: 0.into(),
            pages: pages.into(),
            sealed_at: now().into(),
            salt,
            key_check: key_check(secret, &salt),
        })
    }

    pub(super) fn with_blocks(self, blocks: u64) -> Self {
        let len = (blocks * BLOCK).into();
        Self { len, ..self }
    }

    /// Its place in the file.
    pub(super) fn extent(&self) -> Range<u64> {
        self.offset.get()..self.offset.get().saturating_add(self.len.get())
    }

    pub fn bytes(&self) -> ByteCount {
        ByteCount(self.len.get())
    }

    pub fn pages(&self) -> u64 {
        self.pages.get()
    }

    pub fn age(&self) -> Duration {
        Duration::from_secs(now().saturating_sub(self.sealed_at.get()))
    }

    pub(super) fn is_sealed_with(&self, secret: &Secret) -> bool {
        self.key_check == key_check(secret, &self.salt)
    }
}

fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

fn key_check(secret: &Secret, salt: &[u8]) -> [u8; 8] {
    let key = secret.derive("sealed image check", salt);
    std::array::from_fn(|index| key[index])
}

pub struct Manifest {
    pub slots: u32,
    /// With its own.
    pub blocks: u64,
    pub history: History,
}

impl Manifest {
    pub fn encode(&self) -> Vec<u8> {
        let (slots, blocks) = (self.slots.to_le_bytes(), self.blocks.to_le_bytes());
        [&slots[..], &blocks, &self.history.encode()].concat()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (slots, rest) = U32::read_from_prefix(bytes).ok()?;
        let (blocks, rest) = U64::read_from_prefix(rest).ok()?;
        Some(Self {
            slots: slots.get(),
            blocks: blocks.get(),
            history: History::decode(rest)?,
        })
    }
}

/// The means to read or write one image.
pub struct Blocks<'a> {
    file: &'a File,
    offset: u64,
    key: LessSafeKey,
    buffer: Vec<u8>,
}

impl<'a> Blocks<'a> {
    pub fn new(file: &'a File, image: &Image, secret: &Secret) -> Self {
        let key = UnboundKey::new(&AES_256_GCM, &secret.derive("sealed image", &image.salt));
        Self {
            file,
            offset: image.offset.get(),
            key: LessSafeKey::new(key.expect("AES-256 takes 32 bytes")),
            buffer: vec![0; BLOCK as usize],
        }
    }

    /// No block may be written twice.
    pub fn write(&mut self, index: u64, contents: &[u8]) -> io::Result<()> {
        let (body, tag) = self.buffer.split_at_mut(BLOCK as usize - TAG);
        body[..4].copy_from_slice(&(contents.len() as u32).to_le_bytes());
        let (used, unused) = body[4..].split_at_mut(contents.len());
        used.copy_from_slice(contents);
        unused.fill(0);
        let made = (self
            .key
            .seal_in_place_separate_tag(nonce(index), Aad::empty(), body))
        .expect("a block is far below the length limit of GCM");
        tag.copy_from_slice(made.as_ref());
        self.file
            .write_all_at(&self.buffer, self.offset + index * BLOCK)
    }

    /// `None` if it is damaged.
    pub fn read(&mut self, index: u64) -> io::Result<Option<&[u8]>> {
        let at = self.offset.saturating_add(index.saturating_mul(BLOCK));
        if at > i64::MAX as u64 - BLOCK
            || read_up_to(self.file, &mut self.buffer, at)? < BLOCK as usize
        {
            return Ok(None);
        }
        let body = self
            .key
            .open_in_place(nonce(index), Aad::empty(), &mut self.buffer);
        Ok(body.ok().and_then(|body| {
            let (len, rest) = U32::read_from_prefix(body).ok()?;
            rest.get(..len.get() as usize)
        }))
    }
}

fn nonce(index: u64) -> Nonce {
    let mut nonce = [0; 12];
    nonce[..8].copy_from_slice(&index.to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}
