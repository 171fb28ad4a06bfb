//! However a request is laid out in memory, it means the same.

use anyhow::Result;
use fastrand::Rng;
use pagepress_protocol::{MAX_CHAIN, PAGE_SIZE, SECTOR_SIZE};
use pagepress_tests::client::pages;
use pagepress_tests::client::raw::{Descriptor, Memory, Request, Ring, Status};
use virtio_bindings::virtio_blk::VIRTIO_BLK_T_DISCARD;

use pagepress_tests::verify::steps::{PAGE, assert_same, halving, verify, with_client, with_ring};

/// Sends a write, a read and a discard through `send`, which gives back the
/// request as it went, and checks each against the plain layout.
fn matches_the_plain_layout(
    ring: &mut Ring,
    seed: u64,
    mut send: impl FnMut(&mut Ring, Request) -> Result<Request>,
) -> Result<()> {
    let memory = ring.memory.clone();
    let mut data = pages::mixed(seed, 3);

    let write = send(ring, Request::write(&memory, 0, &data))?;
    assert_eq!(write.status(), Status::Ok);
    assert_same(&ring.read(0, data.len())?, &data);

    let read = send(ring, Request::read(&memory, 0, data.len()))?;
    assert_eq!(read.status(), Status::Ok);
    assert_same(&read.reply(), &data);

    let ranges = [(0, 8, 0), (16, 8, 0)];
    let discard = send(
        ring,
        Request::ranges(&memory, VIRTIO_BLK_T_DISCARD, &ranges),
    )?;
    assert_eq!(discard.status(), Status::Ok);
    data[..PAGE_SIZE].fill(0);
    data[2 * PAGE_SIZE..].fill(0);
    assert_same(&ring.read(0, data.len())?, &data);
    Ok(())
}

#[test]
fn header_data_and_status_may_be_split_anywhere() -> Result<()> {
    let (_daemon, _device, mut ring) = with_ring(&[])?;
    for seed in 0..100 {
        let mut rng = Rng::with_seed(seed);
        matches_the_plain_layout(&mut ring, seed, |ring, request| {
            let request = request.recut(|| match rng.bool() {
                true => rng.u32(1..20),
                false => rng.u32(1..5000),
            });
            ring.run(&request).map(|_| request)
        })?;
    }
    Ok(())
}

#[test]
fn data_may_share_a_descriptor_with_the_header_or_the_status() -> Result<()> {
    let (_daemon, _device, mut ring) = with_ring(&[])?;
    matches_the_plain_layout(&mut ring, 1, |ring, request| {
        let request = request.recut(|| u32::MAX);
        ring.run(&request).map(|_| request)
    })
}

#[test]
fn a_chain_may_be_indirect_in_whole_or_after_its_start() -> Result<()> {
    let (_daemon, _device, mut ring) = with_ring(&[])?;
    for direct in [0, 1] {
        matches_the_plain_layout(&mut ring, direct as u64, |ring, request| {
            let request = request.recut(|| 1000);
            let table = Descriptor::chain(&request.buffers[direct..], 0);
            let mut chain = Descriptor::chain(&request.buffers, 0);
            chain.truncate(direct);
            chain.push(Descriptor::indirect(&ring.memory, &table));
            ring.run_chain(&chain).map(|_| request)
        })?;
    }
    Ok(())
}

#[test]
fn a_buffer_may_lie_across_two_memory_regions() -> Result<()> {
    let (_daemon, _device, mut ring) = with_ring(&[])?;
    let (header, data) = (0, 1);
    for (buffer, before) in [(header, 5), (data, 7), (data, PAGE), (data, PAGE + 1001)] {
        matches_the_plain_layout(&mut ring, before, |ring, request| {
            let request = request.relocate(buffer, Memory::BOUNDARY - before);
            ring.run(&request).map(|_| request)
        })?;
    }
    Ok(())
}

#[test]
fn the_longest_chain_is_served() -> Result<()> {
    let (_daemon, device, _ring) = with_ring(&[])?;
    let mut ring = device.ring(1, 1024)?;
    let data = halving(1, (MAX_CHAIN as u64 - 2) * PAGE);
    let mut lens = std::iter::once(16);
    let write = Request::write(&ring.memory, 0, &data);
    let write = write.recut(|| lens.next().unwrap_or(PAGE as u32));
    assert_eq!(write.buffers.len(), MAX_CHAIN);
    ring.expect_ok(&write)?;
    assert_same(&ring.read(0, data.len())?, &data);
    Ok(())
}

#[test]
fn the_used_length_counts_the_data_and_the_status() -> Result<()> {
    let (_daemon, _device, mut ring) = with_ring(&[])?;
    ring.submit(&Request::write(&ring.memory, 0, &halving(1, PAGE)))?;
    assert_eq!(ring.wait()?.len, 1);
    ring.submit(&Request::read(&ring.memory, 0, PAGE_SIZE))?;
    assert_eq!(ring.wait()?.len, PAGE as u32 + 1);
    Ok(())
}

#[test]
fn small_unaligned_and_large_requests_give_the_right_bytes() -> Result<()> {
    let (_daemon, mut queue) = with_client(&[])?;
    let mut expected = vec![0; 32 * PAGE_SIZE];
    for len in [512, 1536, 4096, 4608, 64 << 10] {
        for sector in [0, 1, 7, 8, 13] {
            let offset = sector * SECTOR_SIZE;
            let data = &halving(offset + len as u64, 16 * PAGE)[..len];
            queue.write(offset, data)?;
            expected[offset as usize..][..len].copy_from_slice(data);
            verify(&mut queue, offset, data)?;
            verify(&mut queue, 0, &expected)?;
        }
    }
    queue.flush()
}

#[test]
fn pages_that_a_second_thread_compresses_are_stored_like_any_other() -> Result<()> {
    let (daemon, mut queue) = with_client(&["--threads", "2"])?;
    // Unaligned, and over the last round's pages. On a busy machine its turn may be long in coming.
    for seed in 0..500 {
        let data = pages::mixed(seed, 1024);
        queue.write(512, &data)?;
        verify(&mut queue, 512, &data)?;
        if daemon.metrics()?.get("pagepress_assisted_pages_total") > 500.0 {
            return Ok(());
        }
    }
    panic!("the assistant never helped");
}

#[test]
fn pages_that_a_second_thread_decodes_are_read_like_any_other() -> Result<()> {
    let (daemon, mut queue) = with_client(&["--threads", "2"])?;
    for seed in 0..500 {
        let data = pages::mixed(seed, 1024);
        queue.write(0, &data)?;
        verify(&mut queue, 0, &data)?;
        if daemon.metrics()?.get("pagepress_assisted_reads_total") > 500.0 {
            return Ok(());
        }
    }
    panic!("the assistant never helped");
}
