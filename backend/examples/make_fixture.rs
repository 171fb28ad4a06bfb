//! Writes a small store in today's format to the folder given, as a fixture that
//! every later version must open.

use std::error::Error;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::Duration;

use pagepress::codec::{self, Codec, PAGE_SIZE, Page};
use pagepress::store::{ByteCount, MIN_TIER_SIZE, Options, Scratch, Slot, SpillOptions, Store};

const SLOTS: u32 = 1024;
/// Long enough for the pool and the spill to be cleaned, which keeps the fixture small.
const SETTLE: Duration = Duration::from_secs(4);

fn page(slot: u32) -> Page {
    let mut rng = fastrand::Rng::with_seed(slot.into());
    let mut page = [0; PAGE_SIZE];
    match slot % 8 {
        0 => page.fill(slot as u8 | 1),
        1 => codec::fill(&mut page, rng.u64(..)),
        2 => rng.fill(&mut page),
        3 | 4 => page
            .as_chunks_mut()
            .0
            .fill_with(|| (0x7f12_3456_0000 + 64 * rng.u64(..4)).to_le_bytes()),
        _ => page
            .as_chunks_mut()
            .0
            .fill_with(|| [*b"swapped ", *b"a page, ", *b"a slot; "][rng.usize(..3)]),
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
    let mut pages = vec![[0; PAGE_SIZE]; SLOTS as usize];
    let mut slots = (0..SLOTS / 2).step_by(3);
    for to_spill in [true, false] {
        for codec in [Codec::Lz4, Codec::Zstd] {
            let mut store = Store::open(&Options {
                capacity: Some(ByteCount::of_pages(SLOTS.into())),
                codec,
                spill: Some(SpillOptions::at(spill.clone())),
                ..Options::new(
                    "fixture".to_owned(),
                    state.clone(),
                    if to_spill {
                        MIN_TIER_SIZE
                    } else {
                        ByteCount(16 << 20)
                    },
                )
            })?;
            store.start()?;
            for slot in slots.by_ref().take(16) {
                pages[slot as usize] = page(slot);
                write(&store, slot, &page(slot));
            }
            if to_spill {
                let mut filler = [0; PAGE_SIZE];
                fastrand::Rng::with_seed(0).fill(&mut filler[..3000]);
                (SLOTS / 2..SLOTS).for_each(|slot| write(&store, slot, &filler));
                store.free(SLOTS / 2..SLOTS);
                sleep(SETTLE);
            }
        }
    }

    fs::create_dir_all(out.join("state"))?;
    let pack = |bytes: &[u8], path: &Path| {
        zstd::stream::copy_encode(bytes, File::create_new(path.with_extension("zst"))?, 19)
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
