//! Discard and write-zeroes.

use anyhow::Result;
use pagepress_protocol::{MAX_RANGES, SECTOR_SIZE};
use pagepress_tests::client::raw::{Request, Status};
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_T_DISCARD, VIRTIO_BLK_T_WRITE_ZEROES, VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP,
};

use pagepress_tests::verify::steps::{MIB, PAGE, assert_same, halving, metric, with_ring};

const KINDS: [u32; 2] = [VIRTIO_BLK_T_DISCARD, VIRTIO_BLK_T_WRITE_ZEROES];
const SIZE: u64 = 4 * MIB;
const SECTORS: u64 = SIZE / SECTOR_SIZE;

/// Fills the device and checks that `ranges` zero their bytes and no others,
/// and free `freed` slots.
fn zeroes_exactly(kinds: &[u32], ranges: &[(u64, u32, u32)], freed: u64) -> Result<()> {
    let (daemon, _device, mut ring) = with_ring(&["--size", "4M"])?;
    for &kind in kinds {
        let mut expected = halving(kind.into(), SIZE);
        ring.write(0, &expected)?;
        ring.expect_ok(&Request::ranges(&ring.memory, kind, ranges))?;
        for &(sector, sectors, _) in ranges {
            let len = u64::from(sectors) * SECTOR_SIZE;
            expected[(sector * SECTOR_SIZE) as usize..][..len as usize].fill(0);
        }
        assert_same(&ring.read(0, expected.len())?, &expected);
        let stored = metric(&daemon, "pagepress_stored_pages")?;
        assert_eq!(stored, SIZE / PAGE - freed);
    }
    Ok(())
}

#[test]
fn every_range_is_honoured_in_any_order() -> Result<()> {
    let ranges = [(80, 16, 0), (0, 8, 0), (SECTORS - 8, 8, 0), (88, 16, 0)];
    zeroes_exactly(&KINDS, &ranges, 5)
}

#[test]
fn the_most_ranges_are_honoured() -> Result<()> {
    let ranges: Vec<_> = (0..MAX_RANGES as u64).map(|n| (n * 16, 8, 0)).collect();
    zeroes_exactly(&KINDS, &ranges, MAX_RANGES as u64)
}

#[test]
fn part_of_a_page_is_zeroed_and_the_rest_kept() -> Result<()> {
    let ranges = [(1, 1, 0), (15, 2, 0), (29, 14, 0), (64, 7, 0)];
    zeroes_exactly(&KINDS, &ranges, 1)
}

#[test]
fn write_zeroes_takes_the_unmap_flag() -> Result<()> {
    let ranges = [(8, 20, VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP)];
    zeroes_exactly(&[VIRTIO_BLK_T_WRITE_ZEROES], &ranges, 2)
}

#[test]
fn one_range_past_the_end_fails_the_request_and_changes_nothing() -> Result<()> {
    let (_daemon, _device, mut ring) = with_ring(&["--size", "4M"])?;
    let data = halving(1, SIZE);
    ring.write(0, &data)?;
    for kind in KINDS {
        for (sector, sectors) in [(SECTORS - 8, 9), (SECTORS, 1), (u64::MAX - 3, 8)] {
            let ranges = [(0, 8, 0), (sector, sectors, 0), (16, 8, 0)];
            let status = ring.run(&Request::ranges(&ring.memory, kind, &ranges))?;
            assert_eq!(status, Status::IoError, "{sectors} at {sector}");
        }
    }
    assert_same(&ring.read(0, data.len())?, &data);
    Ok(())
}
