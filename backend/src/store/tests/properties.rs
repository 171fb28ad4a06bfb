//! What must hold whatever the stored bytes are.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use arbitrary::{Result, Unstructured};

use super::sandpit::Sandpit;
use crate::codec::dense::{Dictionary, Effort, Press};
use crate::codec::test_pages::{noisy_page, patchwork_page};
use crate::codec::{self, CodecId, Coder, Output, PAGE_SIZE, Page, deep};
use crate::store::access::scratch::FetchMemory;
use crate::store::format::entry::{Entry, Packing};
use crate::store::format::header::Header;
use crate::store::format::record::{self, Record};
use crate::store::pack::decoder::Decoder;
use crate::store::pool::zone_state::{Stream, ZoneView};
use crate::store::pool::zones::Appender;
use crate::store::spill::envelope::{self, Cipher, Generation};
use crate::store::spill::mover::Order;
use crate::store::{Scratch, Slot, Store};
use crate::sys::sched::Priority;

/// Two chunks of the table; every twentieth slot is used.
pub(crate) const SLOTS: u32 = 1024;
const BLOCK: usize = 512;

/// A file's path, its length, and its blocks that are not zero, by offset.
type Image = (PathBuf, u64, Vec<(u64, Vec<u8>)>);

/// A stopped store that [`fill`] has filled.
struct Original {
    sandpit: Sandpit,
    files: Vec<Image>,
}

pub(super) fn page_of(slot: u32, generation: u64) -> Page {
    let mut page = [0; PAGE_SIZE];
    let seed = generation << 32 | u64::from(slot);
    match slot % 100 {
        0 => codec::fill(&mut page, seed.wrapping_mul(0x9e37_79b9_7f4a_7c15)),
        20 => page.fill(generation as u8 + 1),
        40 => page = noisy_page(seed, PAGE_SIZE),
        60 | 80 => page = noisy_page(seed, 100),
        _ => {}
    }
    page
}

pub(super) fn clean_zones(store: &Store) {
    for zone in store.pool.views().collect::<Vec<_>>() {
        if let Some(claim) = store.pool.claim(zone.id, |_| true) {
            store
                .cleaner()
                .evacuate(claim, Appender::Mover)
                .expect("room");
        }
    }
}

pub(super) fn pack_zones(store: &Store) {
    for zone in store.pool.views().collect::<Vec<_>>() {
        if let Some(claim) = store.pool.claim(zone.id, |zone| !zone.packed) {
            let mut packer = store.packer();
            packer.trainer.current = store
                .dictionaries
                .all()
                .next()
                .map_or(Packing::PLAIN, |known| known.0);
            packer.pack_zone(claim, Priority::Batch).expect("room");
        }
    }
}

pub(super) fn deepen_zones(store: &Store) {
    let is_packed = |zone: &ZoneView| matches!(zone.stream, Stream::Packed | Stream::Deep);
    for zone in store.pool.views().collect::<Vec<_>>() {
        if let Some(claim) = store.pool.claim(zone.id, is_packed) {
            store
                .packer()
                .deepen_zone(claim, false, Priority::Batch)
                .expect("room");
        }
    }
}

fn spill_some(store: &Store) {
    if let Some(mut mover) = store.spill_mover() {
        // Either may fail on a damaged store; the pages are checked afterwards.
        let _ = (mover.spill(Order::Oldest), mover.clean(0));
    }
}

/// Gives a new store pages of every kind in every tier, and stale copies of them.
pub(super) fn fill(store: &Store) {
    let dictionary =
        Dictionary::new(page_of(60, 1)[..600].to_vec()).expect("any bytes are a dictionary");
    store
        .dictionaries
        .insert(Packing(2), dictionary.into())
        .expect("room");
    // Each lot is written after the ones before it are packed, deepened or spilled.
    for (slots, depth, spills) in [
        (0..300, 0, false),
        (300..400, 2, false),
        (400..500, 1, false),
        (500..800, 0, true),
        (800..900, 2, false),
        (900..SLOTS, 1, false),
    ] {
        [pack_zones, deepen_zones][..depth]
            .iter()
            .for_each(|stage| stage(store));
        if spills {
            spill_some(store);
        }
        for (generation, slot) in [0, 1]
            .into_iter()
            .flat_map(|pass| slots.clone().map(move |slot| (pass, slot)))
        {
            if slot % 20 == 0 {
                store
                    .write(
                        Slot(slot),
                        &page_of(slot, generation),
                        &mut Scratch::default(),
                    )
                    .expect("room");
            }
        }
    }
    for is_spilled in [false, true] {
        let is_wanted = |(_, entry)| match entry {
            Entry::Pool(extent) | Entry::Spill(extent) => {
                extent.is_deep() && is_spilled == (entry == Entry::Spill(extent))
            }
            _ => false,
        };
        assert!(store.index.table().entries().any(is_wanted));
    }
}

impl Original {
    fn new() -> Self {
        let sandpit = Sandpit::new(SLOTS);
        let store = Store::open(&sandpit.options).expect("a new store opens");
        fill(&store);
        drop(store);
        let state = fs::read_dir(&sandpit.options.state_dir)
            .expect("the state")
            .flatten()
            .map(|file| file.path());
        let mut paths: Vec<_> = state.chain([sandpit.dir.path().join("spill")]).collect();
        paths.sort();
        let files = paths.into_iter().map(|path| {
            let bytes = fs::read(&path).expect("a stored file");
            let blocks = (0..).step_by(BLOCK).zip(bytes.chunks(BLOCK));
            let used = blocks.filter(|(_, block)| block.iter().any(|&byte| byte != 0));
            (
                path,
                bytes.len() as u64,
                used.map(|(offset, block)| (offset, block.to_vec()))
                    .collect(),
            )
        });
        Self {
            files: files.collect(),
            sandpit,
        }
    }

    /// Writes the files anew with some damage. Returns whether it is within the
    /// promise: an entry's own check is sure to catch only one bad byte.
    fn lay_out(&self, input: &mut Unstructured<'_>) -> Result<bool> {
        let create = |(path, len, blocks): &Image| {
            let file = File::options()
                .read(true)
                .write(true)
                .truncate(true)
                .open(path)?;
            file.set_len(*len)?;
            blocks
                .iter()
                .try_for_each(|(offset, block)| file.write_all_at(block, *offset))
                .map(|()| file)
        };
        let files: Vec<File> = self
            .files
            .iter()
            .map(|file| create(file).expect("room in RAM"))
            .collect();
        let (mut touched, mut promised) = (Vec::new(), true);
        while !input.is_empty() && touched.len() < 40 {
            let index = input.choose_index(files.len())?;
            let (start, block) = input.choose(&self.files[index].2)?;
            let at = input.choose_index(block.len())?;
            let offset = start + at as u64;
            let outcome = match input.arbitrary::<u8>()? {
                255 => files[index].set_len(offset),
                254 => files[index].write_all_at(&[0; BLOCK], *start),
                flip => files[index].write_all_at(&[block[at] ^ (flip + 1)], offset),
            };
            outcome.expect("room in RAM");
            promised &= !self.files[index].0.ends_with("table")
                || !touched.iter().any(|&(file, other)| {
                    file == index && other != offset && other / 8 == offset / 8
                });
            touched.push((index, offset));
        }
        Ok(promised)
    }
}

/// A damaged store is refused, or gives each page right or an error: before and
/// after cleaning, packing and spilling. Writing a page anew heals it.
pub fn recovery(input: &[u8]) {
    thread_local!(static ORIGINAL: Original = Original::new());
    ORIGINAL.with(|original| {
        let Ok(promised) = original.lay_out(&mut Unstructured::new(input)) else {
            return;
        };
        let findings = crate::store::check(&original.sandpit.options.state_dir, None);
        let Ok(store) = Store::open(&original.sandpit.options) else {
            return;
        };
        let (store, scratch, memory) =
            (&store, &mut Scratch::default(), &mut FetchMemory::default());
        let mut unreadable = || -> Vec<Slot> {
            let is_bad = |slot: &Slot| match store.fetches.fetch(*slot, memory) {
                Ok(fetched) => {
                    assert!(
                        !promised || fetched.page == page_of(slot.0, 1),
                        "{slot:?} is wrong"
                    );
                    false
                }
                Err(_) => true,
            };
            (0..SLOTS).map(Slot).filter(is_bad).collect()
        };
        let bad = unreadable();
        if let Ok(findings) = findings {
            assert!(
                findings.bad.iter().map(|bad| bad.0).eq(bad.iter().copied()),
                "check disagrees with serve"
            );
        }
        clean_zones(store);
        pack_zones(store);
        deepen_zones(store);
        spill_some(store);
        assert!(
            unreadable()
                .iter()
                .all(|slot| !promised || bad.contains(slot)),
            "the damage spread"
        );
        for slot in bad {
            store
                .write(slot, &page_of(slot.0, 1), scratch)
                .expect("room");
            assert!(
                store
                    .fetches
                    .fetch(slot, memory)
                    .is_ok_and(|fetched| fetched.page == page_of(slot.0, 1))
            );
        }
    });
}

/// No parser or decoder panics or reads out of bounds, and each codec gives back
/// the page that it was given.
pub fn decoders(input: &[u8]) {
    let _ = (
        Header::parse(input),
        Record::parse(input).and_then(Record::verified),
    );
    if let Some(len) = envelope::peek_len(input) {
        assert!(
            Cipher::new(&[0; 32])
                .open(&mut input[..len].to_vec(), Generation(1), 0)
                .is_none()
        );
    }
    for &bits in input.as_chunks().0.iter().take(8) {
        let (bits, slot) = (u64::from_le_bytes(bits), Slot(input.len() as u32));
        let entry = Entry::decode(bits, slot);
        assert!(entry == Entry::Damaged || entry.encode(slot) == bits);
    }

    // The input over and over, drifting a little, is a page with structure.
    let drift = |at: usize| {
        input
            .first()
            .map_or(0, |&step| (at / input.len()) as u8 & step)
    };
    let page: Page = std::array::from_fn(|at| {
        input
            .get(at % input.len().max(1))
            .map_or(0, |&byte| byte ^ if at % 8 == 0 { drift(at) } else { 0 })
    });
    let (mut coder, mut decoded, mut payload) =
        (Coder::default(), [0; PAGE_SIZE], [0; size_of::<Output>()]);
    for &codec in CodecId::ALL {
        let _ = coder.decompress(codec, input, &mut decoded);
        let Some(len) = coder.compress(codec, &page, &mut payload) else {
            assert_eq!(
                codec,
                CodecId::Lz64,
                "the others have room for their worst case"
            );
            continue;
        };
        assert!(
            coder
                .decompress(codec, &payload[..len], &mut decoded)
                .is_ok()
                && decoded == page,
            "{codec:?}"
        );
        // A payload that is nearly right gets further than a random one.
        for change in input.as_chunks::<3>().0.iter().take(4) {
            payload[usize::from(u16::from_le_bytes([change[0], change[1]])) % len] ^= change[2];
            let _ = coder.decompress(codec, &payload[..len], &mut decoded);
        }
    }
}

/// A deep record gives each of its pages back. With a sound checksum over a damaged payload
/// it may give anything, but must not panic, or spoil the group that the decoder keeps.
pub fn groups(input: &[u8]) {
    thread_local!(static STORE: (Store, Sandpit) = {
        let sandpit = Sandpit::new(SLOTS);
        let store = Store::open(&sandpit.options).expect("a new store opens");
        let dictionary = Dictionary::new(noisy_page(1, 1000).to_vec()).expect("any bytes are a dictionary");
        store.dictionaries.insert(Packing(2), dictionary.into()).expect("room");
        (store, sandpit)
    });
    let Some((&[count, choice], input)) = input.split_first_chunk() else {
        return;
    };
    let slots: Vec<Slot> = (0..=u32::from(count) % deep::MAX_GROUP as u32)
        .map(Slot)
        .collect();
    let mut pages: Vec<Page> = (0..slots.len())
        .map(|skipped| patchwork_page(&input[skipped.min(input.len())..]))
        .collect();
    STORE.with(|(store, _)| {
        let (packing, mut decoder) = (Packing(1 + choice % 2), Decoder::default());
        let mut decode = |payload: &[u8], slot: Slot| {
            let mut bytes = vec![0; record::len(slots.len(), payload.len())];
            bytes[record::payload_offset(slots.len())..][..payload.len()].copy_from_slice(payload);
            let (bytes, mut page) = (
                record::frame(&mut bytes, &slots, CodecId::Zstd, payload.len()),
                [0; PAGE_SIZE],
            );
            decoder
                .page(bytes, packing, &store.dictionaries, slot, &mut page)
                .ok()
                .map(|()| page)
        };
        let (dictionary, mut press) = (
            store.dictionaries.get_if_any(packing).expect("it is there"),
            Press::default(),
        );
        let payload = press
            .pack_group(Effort::PACKED, &mut pages, dictionary.as_ref())
            .expect("memory");
        if payload.len() > usize::from(u16::MAX) {
            return;
        }
        for (&slot, change) in slots
            .iter()
            .cycle()
            .zip(input.as_chunks::<3>().0.iter().take(8))
        {
            let mut damaged = payload.to_vec();
            damaged[usize::from(u16::from_le_bytes([change[0], change[1]])) % payload.len()] ^=
                change[2];
            assert!(decode(payload, slot) == Some(pages[slot.0 as usize]));
            decode(&damaged, slot);
        }
        decode(&input[..input.len().min(PAGE_SIZE)], slots[0]);
        assert!(
            slots
                .iter()
                .map(|&slot| decode(payload, slot))
                .eq(pages.iter().copied().map(Some))
        );
        assert!(decode(payload, Slot(SLOTS)).is_none());
    });
}
