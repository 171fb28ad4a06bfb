//! What each format version stored opens whole. The fixtures are never remade; a new
//! version adds its own, with `cargo run --example make_fixture`.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use pagepress::codec::PAGE_SIZE;
use pagepress::store::{Level, OpenError, Store, Tier, check};

use crate::support::{Place, User};
use crate::test_pages::noisy_page;

/// Returns the place, and the bytes that the device must hold.
fn unpack(version: &str) -> (Place, Vec<u8>) {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/fixtures")
        .join(version);
    let unpacked = |path: &Path| zstd::decode_all(File::open(path).unwrap()).unwrap();
    let pages = unpacked(&fixture.join("pages.zst"));
    let place = Place::new((pages.len() / PAGE_SIZE) as u32, 1);
    fs::create_dir(&place.options.state_dir).unwrap();
    for file in fs::read_dir(fixture.join("state"))
        .unwrap()
        .map(|file| file.unwrap().path())
    {
        fs::write(
            place.options.state_dir.join(file.file_stem().unwrap()),
            unpacked(&file),
        )
        .unwrap();
    }
    fs::write(
        &place.options.spill.as_ref().unwrap().path,
        unpacked(&fixture.join("spill.zst")),
    )
    .unwrap();
    (place, pages)
}

#[test]
fn a_version_1_store_opens_whole_and_goes_on() {
    let (place, pages) = unpack("v1");
    opens_whole_and_goes_on(&place, pages);
}

#[test]
fn a_version_2_store_opens_whole_and_goes_on() {
    let (place, pages) = unpack("v2");
    let usage = Store::open(&place.options).unwrap().stats().usage;
    assert!(Level::ALL.iter().all(|&level| usage.pages_at(level) > 0));
    opens_whole_and_goes_on(&place, pages);
}

/// The four copies of the labels, in the order that an upgrade writes them, and where each
/// has its version.
fn labels(place: &Place) -> [(File, u64); 4] {
    let spill = place.options.spill.clone().unwrap().path;
    let header = place.options.state_dir.join("header");
    [(&spill, 16), (&spill, 8208), (&header, 16), (&header, 8208)].map(|(path, at)| {
        (
            File::options().read(true).write(true).open(path).unwrap(),
            at,
        )
    })
}

#[test]
fn an_upgrade_that_was_killed_at_any_point_is_finished_by_the_next() {
    for written in 0..4 {
        let (place, pages) = unpack("v1");
        for (file, at) in &labels(&place)[..written] {
            file.write_all_at(&[2], *at).unwrap();
        }
        opens_whole_and_goes_on(&place, pages);
        for (file, at) in labels(&place) {
            let mut version = [0];
            file.read_exact_at(&mut version, at).unwrap();
            assert_eq!(version, [2], "an older daemon must refuse it now");
        }
    }
}

fn opens_whole_and_goes_on(place: &Place, mut pages: Vec<u8>) {
    let findings = check(
        &place.options.state_dir,
        Some(place.options.spill.clone().unwrap().path),
    )
    .unwrap();
    assert!(findings.bad.is_empty());
    assert!(
        [Tier::Filled, Tier::Pool, Tier::Spill]
            .iter()
            .all(|&tier| findings.usage.pages(tier) > 0)
    );

    // New pages push the old ones through the cleaner and the spiller.
    for _restart in 0..2 {
        let store = place.open();
        let mut user = User::new(&store);
        for (slot, expected) in (0..).zip(pages.as_chunks_mut::<PAGE_SIZE>().0) {
            assert!(user.read(slot).unwrap() == *expected, "slot {slot}");
            if *expected == [0; PAGE_SIZE] {
                *expected = noisy_page(slot.into(), 3000);
                user.write(slot, expected).unwrap();
            }
        }
    }
}

#[test]
fn a_state_or_spill_of_an_unknown_version_is_refused_untouched() {
    for in_spill in [false, true] {
        let (place, _) = unpack("v1");
        let (state, spill) = (
            &place.options.state_dir,
            place.options.spill.clone().unwrap().path,
        );
        let labelled = if in_spill {
            spill.clone()
        } else {
            state.join("header")
        };
        let mut bytes = fs::read(&labelled).unwrap();
        bytes[16] = 200;
        fs::write(&labelled, bytes).unwrap();

        let files =
            ["header", "table", "zones", "segments", "dictionaries"].map(|name| state.join(name));
        let contents = || {
            files
                .iter()
                .chain([&spill])
                .map(|file| fs::read(file).unwrap())
                .collect::<Vec<_>>()
        };
        let before = contents();
        assert!(matches!(
            Store::open(&place.options),
            Err(OpenError::UnknownVersion { found: 200, .. })
        ));
        assert!(contents() == before);
    }
}
