//! A store in temporary folders, with calls that wait where the store's do not.

use std::sync::mpsc::channel;
use std::time::{Duration, Instant};

use pagepress::codec::{PAGE_SIZE, Page};
use pagepress::store::{
    ByteCount, Error, Fetched, Options, Patch, Scratch, Slot, SpillOptions, Store,
};
use tempfile::TempDir;

use crate::test_pages::noisy_page;

/// Only a failure waits this long, so it is set for a machine that is overloaded.
const PATIENCE: Duration = Duration::from_secs(180);

pub struct Place {
    pub options: Options,
    _folders: [TempDir; 2],
}

impl Place {
    pub fn new(slots: u32, pool_mib: u64) -> Self {
        let folders = ["/dev/shm", "/var/tmp"]
            .map(|dir| TempDir::with_prefix_in("pagepress-test-", dir).unwrap());
        let options = Options {
            capacity: Some(ByteCount::of_pages(slots.into())),
            spill: Some(SpillOptions::at(folders[1].path().join("spill"))),
            ..Options::new(
                "test".into(),
                folders[0].path().join("state"),
                ByteCount(pool_mib << 20),
            )
        };
        Self {
            options,
            _folders: folders,
        }
    }

    pub fn open(&self) -> Store {
        let mut store = Store::open(&self.options).unwrap();
        store.start().unwrap();
        store
    }
}

pub struct User<'a> {
    pub store: &'a Store,
    scratch: Scratch,
}

impl<'a> User<'a> {
    pub fn new(store: &'a Store) -> Self {
        Self {
            store,
            scratch: Scratch::default(),
        }
    }

    pub fn read(&mut self, slot: u32) -> Result<Page, Error> {
        let mut page = [0xaa; PAGE_SIZE];
        match self.store.read(Slot(slot), &mut page, &mut self.scratch) {
            Err(Error::Spilled) => Ok(self.fetch(slot)?.page),
            outcome => outcome.map(|_| page),
        }
    }

    fn fetch(&self, slot: u32) -> Result<Box<Fetched>, Error> {
        let (sender, receiver) = channel();
        self.store
            .fetch(Slot(slot), move |page| sender.send(page).unwrap());
        receiver.recv().unwrap()
    }

    fn wait_for_room(&self) -> Result<(), Error> {
        let (sender, receiver) = channel();
        self.store
            .wait_for_room(move |outcome| sender.send(outcome).unwrap());
        receiver.recv().unwrap()
    }

    pub fn write(&mut self, slot: u32, page: &Page) -> Result<(), Error> {
        while let Err(error) = self.store.write(Slot(slot), page, &mut self.scratch) {
            assert_eq!(error, Error::NoRoom);
            self.wait_for_room()?;
        }
        Ok(())
    }

    pub fn patch(&mut self, slot: u32, offset: usize, bytes: &[u8]) -> Result<(), Error> {
        let mut base = None;
        loop {
            let patch = Patch {
                offset,
                bytes,
                unmap: false,
                base: base.as_deref(),
            };
            match self.store.patch(Slot(slot), &patch, &mut self.scratch) {
                Err(Error::Spilled) => base = Some(self.fetch(slot)?),
                Err(Error::NoRoom) => self.wait_for_room()?,
                outcome => return outcome.map(drop),
            }
        }
    }
}

/// Same-filled, compressible or incompressible.
pub fn any_page(rng: &mut fastrand::Rng) -> Page {
    let mut filled = [0; PAGE_SIZE];
    match rng.u8(..10) {
        0 => noisy_page(rng.u64(..), 0),
        1 => {
            pagepress::codec::fill(
                &mut filled,
                rng.u64(..700).wrapping_mul(0x9e37_79b9_7f4a_7c15),
            );
            filled
        }
        2 => noisy_page(rng.u64(..), PAGE_SIZE),
        _ => noisy_page(rng.u64(..), rng.usize(8..3000)),
    }
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// The packer takes only CPU time that nothing else wants, so on a busy machine no
/// deadline suits the whole job. It has failed when it stops making progress.
#[track_caller]
pub fn wait_until_packed(store: &Store) {
    let unpacked = || store.stats().usage.unpacked_pages();
    while let left @ 1.. = unpacked() {
        eventually("more is packed", || unpacked() < left);
    }
}
