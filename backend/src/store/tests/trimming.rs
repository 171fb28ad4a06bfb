//! Moving what is left of a deep group when it takes more room than the whole did.

use super::properties::clean_zones;
use super::sandpit::Sandpit;
use crate::codec::dense::{Effort, Press};
use crate::codec::{CodecId, PAGE_SIZE, Page};
use crate::store::access::scratch::FetchMemory;
use crate::store::format::entry::{Entry, Packing};
use crate::store::format::record;
use crate::store::pool::zone_state::Stream;
use crate::store::pool::zones::Appender;
use crate::store::spill::mover::Order;
use crate::store::units::Birth;
use crate::store::{Slot, Store, Tier};

/// Noise to zstd, and next to nothing after the delta filter.
fn page(slot: Slot) -> Page {
    let mut page = [0; PAGE_SIZE];
    for (number, bytes) in (slot.0 << 10..).zip(page.as_chunks_mut().0) {
        *bytes = number.wrapping_mul(0x9e37_79b1).to_le_bytes();
    }
    page
}

/// Groups of eight, of which the last four pages are freed. Returns the others.
fn fill(store: &Store, groups: u32) -> Vec<Slot> {
    let (mut press, mut kept) = (Press::default(), Vec::new());
    for first in (0..groups).map(|group| 8 * group) {
        let slots: Vec<Slot> = (first..first + 8).map(Slot).collect();
        let mut pages: Vec<Page> = slots.iter().copied().map(page).collect();
        let payload = press.pack_group(Effort::PACKED, &mut pages, None).unwrap();
        let mut bytes = vec![0; record::len(8, payload.len())];
        bytes[record::payload_offset(8)..][..payload.len()].copy_from_slice(payload);
        let bytes = record::frame(&mut bytes, &slots, CodecId::Zstd, payload.len());
        let kind = (Stream::Deep, Birth::now());
        let copy = (store
            .pool
            .append(bytes, (8, Packing::PLAIN), kind, Appender::Guest))
        .unwrap();
        for &slot in &slots {
            let mut guard = store.index.table().write(slot);
            guard.reserve().unwrap();
            store
                .index
                .publish(&mut guard, slot, Entry::Pool(copy.extent));
        }
        store.free(first + 4..first + 8);
        kept.extend(&slots[..4]);
    }
    kept
}

fn verify(store: &Store, slots: &[Slot], tier: Tier) {
    for &slot in slots {
        let fetched = store
            .fetches
            .fetch(slot, &mut FetchMemory::default())
            .unwrap();
        assert!(
            fetched.page == page(slot) && fetched.tier == tier,
            "{slot:?}"
        );
    }
}

#[test]
fn the_cleaner_leaves_a_zone_that_would_grow() {
    let sandpit = Sandpit::new(1024);
    let store = Store::open(&sandpit.options).unwrap();
    let kept = fill(&store, 100);
    clean_zones(&store);
    assert_eq!(store.stats().zones, 1);
    verify(&store, &kept, Tier::Pool);
}

#[test]
fn the_spiller_splits_what_no_longer_fits_one_record() {
    let sandpit = Sandpit::new(1024);
    let store = Store::open(&sandpit.options).unwrap();
    let kept = fill(&store, 20);
    let mut mover = store.spill_mover().unwrap();
    for _segment in 0..2 {
        assert_eq!(mover.spill(Order::Oldest), Ok(true));
    }
    verify(&store, &kept, Tier::Spill);
}
