//! What the device says about itself.

use anyhow::Result;
use pagepress_protocol::{ConfigSpace, MAX_QUEUES, SECTOR_SIZE, SERIAL_LEN, SERIAL_PREFIX};
use pagepress_tests::client::raw::Request;
use vhost::vhost_user::{VhostUserProtocolFeatures, VhostUserVirtioFeatures};
use virtio_bindings::virtio_blk::VIRTIO_BLK_T_GET_ID;
use zerocopy::FromBytes;

use pagepress_tests::verify::steps::{MIB, with_ring};

const CONFIG_LEN: u32 = size_of::<ConfigSpace>() as u32;

#[test]
fn the_serial_begins_with_pagepress() -> Result<()> {
    let (_daemon, _device, mut ring) = with_ring(&[])?;
    let request = Request::new(&ring.memory, VIRTIO_BLK_T_GET_ID, 0, &[], SERIAL_LEN);
    let serial = String::from_utf8(ring.expect_ok(&request)?)?;
    assert!(serial.starts_with(SERIAL_PREFIX), "{serial:?}");
    Ok(())
}

#[test]
fn the_config_gives_the_size_and_all_queues() -> Result<()> {
    let (_daemon, device, _ring) = with_ring(&["--size", "48M"])?;
    let config = ConfigSpace::read_from_bytes(&device.config(0, CONFIG_LEN)?).unwrap();
    assert_eq!(config.capacity.get() * SECTOR_SIZE, 48 * MIB);
    assert_eq!(usize::from(config.num_queues.get()), MAX_QUEUES);
    assert_eq!(device.queues, MAX_QUEUES as u64);
    Ok(())
}

#[test]
fn partial_and_oversized_config_reads_give_the_bytes_at_that_offset() -> Result<()> {
    let (_daemon, device, _ring) = with_ring(&[])?;
    let mut padded = device.config(0, CONFIG_LEN)?;
    padded.resize(512, 0);
    for offset in [0, 1, 8, 34, CONFIG_LEN - 1, CONFIG_LEN, 200] {
        for len in [1, 2, 8, CONFIG_LEN, 256] {
            let expected = &padded[offset as usize..][..len as usize];
            assert_eq!(device.config(offset, len)?, expected, "{len} at {offset}");
        }
    }
    Ok(())
}

/// With it QEMU would migrate a guest and leave its swap behind.
#[test]
fn dirty_logging_is_not_offered() -> Result<()> {
    let (_daemon, device, _ring) = with_ring(&[])?;
    assert_eq!(device.features & VhostUserVirtioFeatures::LOG_ALL.bits(), 0);
    let protocol = device.protocol_features;
    assert!(!protocol.contains(VhostUserProtocolFeatures::LOG_SHMFD));
    Ok(())
}
