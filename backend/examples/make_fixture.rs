//! Writes a small store in today's format to the folder given, as a fixture that
//! every later version must open.

use std::error::Error;
use std::fs::{self, File};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use pagepress::codec::{self, Cascade, CodecId, PAGE_SIZE, Page};
use pagepress::store::{
    ByteCount, MIN_TIER_SIZE, Options, Recompression, Scratch, Slot, SpillOptions, Store,
};

const SLOTS: u32 = 8192;
/// Slots for pages that only set the store to work.
const FILLER: Range<u32> = 1024..SLOTS;
const ROOMY: ByteCount = ByteCount(64 << 20);
/// Long enough for packing and cleaning, which keeps the fixture small.
const SETTLE: Duration = Duration::from_secs(4);

fn page(slot: u32) -> Page {
    let mut rng = Rng::with_seed(slot.into());
    let mut page = [0; PAGE_SIZE];
    match slot % 8 {
        0 => page.fill(slot as u8 | 1),
        1 => codec::fill(&mut page, rng.u64(..)),
        2 if slot.is_multiple_of(5) => rng.fill(&mut page),
        // An array of objects, which suits the delta filter.
        4 => {
            for (number, object) in (slot..).zip(page.as_chunks_mut::<24>().0) {
                object[..4].copy_from_slice(&(1001 * number).to_le_bytes());
            }
        }
        2 | 3 => page
            .as_chunks_mut()
            .0
            .fill_with(|| (0x7f12_3456_0000 + 64 * rng.u64(..4)).to_le_bytes()),
        // Phrases that recur across pages, and so suit a dictionary.
        _ => {
            for phrase in page.as_chunks_mut::<256>().0 {
                Rng::with_seed(rng.u64(..40)).fill(&mut phrase[..60]);
            }
        }
    }
    page
}

fn write(store: &Store, slot: u32, page: &Page) {
    while store
        .write(Slot(slot), page, &mut Scratch::default())
        .is_err()
    {
        store.wait_for_room(drop);
        sleep(Duration::from_millis(10));
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let out = PathBuf::from(
        std::env::args_os()
            .nth(1)
            .ok_or("usage: make_fixture FOLDER")?,
    );
    let dir = tempfile::TempDir::with_prefix_in("pagepress-", "/dev/shm")?;
    let (state, spill) = (dir.path().join("state"), dir.path().join("spill"));
    let open = |codec: CodecId,
                pool_max: ByteCount,
                after: Option<Duration>|
     -> Result<Store, Box<dyn Error>> {
        let mut store = Store::open(&Options {
            capacity: Some(ByteCount::of_pages(SLOTS.into())),
            codec: Cascade::of(codec),
            recompression: Recompression { after, cpu: 1.0 },
            spill: Some(SpillOptions::at(spill.clone())),
            ..Options::new("fixture".to_owned(), state.clone(), pool_max)
        })?;
        store.set_deep_after(None);
        store.start()?;
        Ok(store)
    };
    let mut pages = vec![[0; PAGE_SIZE]; SLOTS as usize];
    let mut slots = (0..FILLER.start).step_by(3);
    let mut keep = |store: &Store, count: usize| {
        for slot in slots.by_ref().take(count) {
            pages[slot as usize] = page(slot);
            write(store, slot, &page(slot));
        }
    };
    // Records of every kind are made twice over, and the first lot is spilled.
    for to_spill in [true, false] {
        for deep_after in [Some(Duration::ZERO), None] {
            // A dictionary is trained only if many pages wait.
            let store = open(CodecId::Lz4, ROOMY, None)?;
            FILLER.for_each(|slot| write(&store, slot, &page(slot | 7)));
            keep(&store, 24);
            drop(store);
            let store = open(CodecId::Lz4, ROOMY, Some(Duration::ZERO))?;
            store.set_deep_after(deep_after);
            sleep(3 * SETTLE);
            store.free(FILLER);
            sleep(SETTLE);
        }
        for &codec in CodecId::ALL {
            keep(&open(codec, ROOMY, None)?, 8);
        }
        let store = open(
            CodecId::Lz4,
            if to_spill { MIN_TIER_SIZE } else { ROOMY },
            None,
        )?;
        let mut filler = [0; PAGE_SIZE];
        Rng::with_seed(0).fill(&mut filler[..3000]);
        FILLER
            .take(if to_spill { 1000 } else { 0 })
            .for_each(|slot| write(&store, slot, &filler));
        store.free(FILLER);
        sleep(SETTLE);
        println!("{:?}", store.stats());
    }

    fs::create_dir_all(out.join("state"))?;
    let pack = |bytes: &[u8], path: &Path| {
        zstd::stream::copy_encode(bytes, File::create_new(path.with_extension("zst"))?, 12)
    };
    pack(pages.as_flattened(), &out.join("pages"))?;
    pack(&fs::read(spill)?, &out.join("spill"))?;
    for file in fs::read_dir(state)? {
        let file = file?;
        pack(
            &fs::read(file.path())?,
            &out.join("state").join(file.file_name()),
        )?;
    }
    Ok(())
}
