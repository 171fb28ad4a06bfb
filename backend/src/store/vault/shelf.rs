//! The file of sealed images: adding, finding and removing them.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{Advice, OFlags, fadvise};
use zerocopy::{FromBytes, IntoBytes};

use super::image::{BLOCK, Blocks, Image, Manifest};
use crate::store::api::Store;
use crate::store::error::{OpenError, failed_to};
use crate::store::format::label::{self, LABEL_SIZE, Label, Magic};
use crate::store::format::state_dir;
use crate::store::lineage::{History, Proof};
use crate::store::transfer::Export;
use crate::store::units::ByteCount;
use crate::sys::files::punch_hole;
use crate::sys::safe_paths;
use crate::sys::secret::{Secret, sync_folder_of};
use crate::sys::sync::Mutex;

const MAGIC: Magic = *b"pagepress sealed";
/// The label then fits a sector, which a disk writes whole.
const MAX_IMAGES: usize = 8;
/// So many blocks may be in the host's page cache.
const SYNC_EVERY: u64 = 64;

/// So many blocks are given up as being on bad sectors. With more, the disk may yet come back.
const MAX_UNREADABLE: u64 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits {
    /// Zero seals nothing.
    pub keep: Duration,
    /// For all images together. By default, twice the device's size and a little more.
    pub max: Option<ByteCount>,
}

pub struct Vault {
    pub path: PathBuf,
    name: String,
    file: File,
    /// The first seals. Any opens.
    secrets: Vec<Secret>,
    limits: Mutex<Limits>,
    /// As the label has them, the oldest first. Never held across I/O.
    images: Mutex<Vec<Image>>,
    /// Held to change the file.
    writing: Mutex<()>,
}

/// An image that a guest has proved to be its own.
pub struct Found<'a> {
    vault: &'a Vault,
    pub image: Image,
    manifest: Manifest,
    blocks: Blocks<'a>,
}

impl Vault {
    pub fn open(
        name: &str,
        path: &Path,
        secrets: Vec<Secret>,
        limits: Limits,
    ) -> Result<Self, OpenError> {
        let failed = failed_to("keep sealed pages in", path);
        let file = safe_paths::open(path, OFlags::RDWR | OFlags::CREATE).map_err(&failed)?;
        if !file.metadata().map_err(&failed)?.is_file() {
            return Err(failed(io::Error::other("it is not a file")));
        }
        state_dir::lock(&file, "file of sealed pages", path)?;
        let images: Vec<_> = match label::read(&file, &MAGIC).map_err(&failed)? {
            Label::Blank => Vec::new(),
            Label::Sound(body) => (body.chunks(size_of::<Image>()).take(MAX_IMAGES))
                .filter_map(|bytes| Image::read_from_bytes(bytes).ok())
                .collect(),
            Label::UnknownVersion(found) => {
                let path = path.to_owned();
                return Err(OpenError::UnknownVersion { path, found });
            }
            Label::Foreign => {
                return Err(failed(io::Error::other(
                    "it holds something else, or is damaged; it is untouched",
                )));
            }
        };
        safe_paths::hide(&file).map_err(&failed)?;
        if images.is_empty() {
            file.set_len(0).map_err(&failed)?;
        }
        // A folder that cannot be synced is no reason not to serve.
        let _ = sync_folder_of(path);
        let vault = Self {
            path: path.to_owned(),
            name: name.to_owned(),
            file,
            secrets,
            limits: Mutex::new(limits),
            images: Mutex::new(images),
            writing: Mutex::default(),
        };
        vault.release_gaps();
        Ok(vault)
    }

    pub fn limits(&self) -> Limits {
        *self.limits.lock()
    }

    pub fn set_limits(&self, limits: Limits) {
        *self.limits.lock() = limits;
    }

    pub fn images(&self) -> Vec<Image> {
        self.images.lock().clone()
    }

    pub fn has_key_for(&self, image: &Image) -> bool {
        self.secret_for(image).is_some()
    }

    fn secret_for(&self, image: &Image) -> Option<&Secret> {
        self.secrets
            .iter()
            .find(|secret| image.is_sealed_with(secret))
    }

    /// Adds the pages of a store that nothing is changing, and drops the oldest images that are
    /// then over the limits.
    pub fn seal(&self, store: &Store) -> io::Result<Image> {
        let _writing = self.writing.lock();
        let max = (self.limits().max).unwrap_or(ByteCount(2 * store.capacity().0 + 16 * BLOCK));
        let mut images = self.images();
        if images.is_empty() {
            // Or else a crash would leave a file that is not known for ours.
            self.list(Vec::new())?;
        }
        let sealed = self.write_image(store, max).and_then(|image| {
            images.push(image);
            let total = |images: &[Image]| {
                images
                    .iter()
                    .fold(0, |sum: u64, it| sum.saturating_add(it.bytes().0))
            };
            while images.len() > MAX_IMAGES || total(&images) > max.0 {
                let pages = images.remove(0).pages();
                log::warn!(
                    "{}: dropping the oldest sealed image, of {pages} pages, to make room",
                    self.name
                );
            }
            self.list(images).map(|()| image)
        });
        self.release_gaps();
        sealed
    }

    fn write_image(&self, store: &Store, max: ByteCount) -> io::Result<Image> {
        let stats = store.stats();
        let ample = 2 * (stats.pool_bytes.0 + stats.spill_bytes.0) + 4 * BLOCK;
        let gap = (self
            .gaps()
            .into_iter()
            .find(|gap| gap.end - gap.start >= ample))
        .ok_or_else(|| io::Error::other("the file has no room left"))?;
        let image = Image::new(gap.start, stats.usage.stored_pages(), &self.secrets[0])?;
        let mut blocks = Blocks::new(&self.file, &image, &self.secrets[0]);
        let mut count = 1;
        let whole = Export::begin(store)?.catch_up(&mut |batch| {
            if (count + 1) * BLOCK > max.0.min(gap.end - gap.start) {
                return Err(io::Error::other(format!(
                    "they come to more than sealed-max, {max}"
                )));
            }
            blocks.write(count, batch)?;
            count += 1;
            if count.is_multiple_of(SYNC_EVERY) {
                self.sync()
            } else {
                Ok(())
            }
        })?;
        let manifest = Manifest {
            slots: store.slots(),
            blocks: count,
            history: whole
                .ok_or_else(|| io::Error::other("they changed meanwhile"))?
                .0,
        };
        blocks.write(0, &manifest.encode())?;
        self.sync().map(|()| image.with_blocks(count))
    }

    /// The newest image that has the generation that `proof` is for.
    pub fn find(&self, proof: &Proof) -> io::Result<Option<Found<'_>>> {
        let mut outcome = Ok(None);
        for image in self.images().into_iter().rev() {
            match self.try_image(image, proof) {
                Ok(None) => {}
                Ok(found) => return Ok(found),
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }

    fn try_image(&self, image: Image, proof: &Proof) -> io::Result<Option<Found<'_>>> {
        let Some(secret) = self.secret_for(&image) else {
            return Ok(None);
        };
        let mut blocks = Blocks::new(&self.file, &image, secret);
        let Some(manifest) = blocks.read(0)?.and_then(Manifest::decode) else {
            log::error!(
                "{}: an image in {} is damaged",
                self.name,
                self.path.display()
            );
            return Ok(None);
        };
        Ok(manifest.history.is_proved_by(proof).then_some(Found {
            vault: self,
            image,
            manifest,
            blocks,
        }))
    }

    /// Drops what only the guest with this proof could want, now that it has its pages.
    pub fn release(&self, proof: &Proof) -> io::Result<()> {
        let is_spent = |image: &Image| {
            let found = self.try_image(*image, proof).ok().flatten();
            found.is_some_and(|found| !found.manifest.history.is_exposed_after(proof))
        };
        self.remove(is_spent).map(drop)
    }

    pub fn is_expired(&self, image: &Image) -> bool {
        image.age() >= self.limits().keep
    }

    /// Returns the images that it has removed.
    pub fn remove(&self, is_unwanted: impl Fn(&Image) -> bool) -> io::Result<Vec<Image>> {
        let _writing = self.writing.lock();
        let (removed, kept): (Vec<_>, _) = self.images().into_iter().partition(is_unwanted);
        if !removed.is_empty() {
            self.list(kept)?;
            self.release_gaps();
        }
        Ok(removed)
    }

    fn list(&self, images: Vec<Image>) -> io::Result<()> {
        label::write(&self.file, &MAGIC, images.as_bytes())?;
        self.sync()?;
        *self.images.lock() = images;
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()?;
        self.drop_cache();
        Ok(())
    }

    fn drop_cache(&self) {
        // It is only advice.
        let _ = fadvise(&self.file, 0, None, Advice::DontNeed);
    }

    /// The parts of the file that no image has, in order. The last has no end.
    fn gaps(&self) -> Vec<Range<u64>> {
        let mut taken: Vec<_> = self.images().iter().map(Image::extent).collect();
        taken.sort_by_key(|extent| extent.start);
        taken.push(i64::MAX as u64..u64::MAX);
        let mut start = LABEL_SIZE as u64;
        let gaps = taken.into_iter().map(|extent| {
            let gap = start..extent.start.min(i64::MAX as u64);
            start = start.max(extent.end);
            gap
        });
        gaps.filter(|gap| !gap.is_empty()).collect()
    }

    fn release_gaps(&self) {
        let len = self.file.metadata().map_or(0, |status| status.len());
        for gap in self.gaps() {
            // Where holes cannot be punched, the space is still reused.
            let _ = punch_hole(
                &self.file,
                gap.start,
                gap.end.min(len).saturating_sub(gap.start),
            );
        }
    }
}

impl Found<'_> {
    pub fn slots(&self) -> u32 {
        self.manifest.slots
    }

    /// Gives `sink` each batch, and returns the generations that they make up. The pages of a
    /// block that is damaged will give errors.
    pub fn read<E: From<io::Error>>(
        mut self,
        mut sink: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<History, E> {
        let (vault, mut damaged) = (self.vault, 0u64);
        let mut unreadable = 0;
        for index in 1..self.manifest.blocks {
            let block = match self.blocks.read(index) {
                Err(_) if unreadable < MAX_UNREADABLE.min(self.manifest.blocks - 2) => {
                    unreadable += 1;
                    None
                }
                block => block?,
            };
            match block {
                Some(batch) => sink(batch)?,
                None if vault.images.lock().contains(&self.image) => damaged += 1,
                None => {
                    return Err(io::Error::other("the sealed pages were dropped meanwhile").into());
                }
            }
            if index.is_multiple_of(SYNC_EVERY) {
                vault.drop_cache();
            }
        }
        vault.drop_cache();
        if damaged > 0 {
            log::error!(
                "{}: {damaged} blocks of an image in {} are damaged; their pages will give I/O errors",
                vault.name,
                vault.path.display()
            );
            self.manifest.history.lose();
        }
        Ok(self.manifest.history)
    }
}
