//! What must hold whatever a guest puts in its memory.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arbitrary::{Result, Unstructured};
use pagepress_protocol::extension::{MAGIC, T_FREE, T_HELLO, T_REPORT};
use virtio_bindings::virtio_ring::{VRING_DESC_F_NEXT, VRING_DESC_F_WRITE};
use virtio_queue::QueueT;
use virtio_queue::desc::split::Descriptor;
use vm_memory::{ByteValued, Bytes, GuestAddress, GuestAddressSpace, GuestMemoryMmap};

use super::error::Refusal;
use super::queue::handler::QueueHandler;
use super::queue::marker::Marker;
use super::queue::ring::{Memory, Ring};
use super::request::context::Context;
use super::request::store_events::StoreEvents;
use super::state::{Device, Options};
use crate::codec::PAGE_SIZE;
use crate::codec::test_pages::noisy_page;
use crate::store::tests::sandpit::Sandpit;
use crate::store::{Scratch, Slot, Store};

const SLOTS: u32 = 16;
const RING_SIZE: u16 = 16;
// The guest's memory: descriptors, the two rings, then buffers, in two regions.
const AVAIL: u64 = 0x400;
const USED: u64 = 0x500;
const BUFFERS: u64 = 0x1000;
const REGION: u64 = 0x4000;
const NEXT: u16 = VRING_DESC_F_NEXT as u16;
const WRITE: u16 = VRING_DESC_F_WRITE as u16;
/// Far longer than a busy machine keeps a thread waiting.
const HANG: Duration = Duration::from_secs(60);

/// A guest's memory and a device, the same each time that it is used.
struct Fixture {
    memory: Memory,
    device: Device,
    _sandpit: Sandpit,
}

fn with_fixture(work: impl FnOnce(&Fixture) -> Result<()>) {
    thread_local!(static FIXTURE: Fixture = Fixture::new());
    FIXTURE.with(|fixture| {
        fixture.put(0, &[0; 2 * REGION as usize]);
        for slot in 0..SLOTS {
            fixture.fill_slot(slot);
        }
        // An input that is too short to say anything has nothing to check.
        let _ = work(fixture);
    });
}

impl Fixture {
    fn new() -> Self {
        let sandpit = Sandpit::new(SLOTS);
        let mut store = Store::open(&sandpit.options).expect("a new store opens");
        store.start().expect("its threads start");
        let regions = [0, REGION].map(|start| (GuestAddress(start), REGION as usize));
        Self {
            memory: Memory::new(GuestMemoryMmap::from_ranges(&regions).expect("guest memory")),
            device: Device::new(
                store,
                Options {
                    threads: 1,
                    poll_max: Duration::ZERO,
                    retain: false,
                },
            ),
            _sandpit: sandpit,
        }
    }

    fn fill_slot(&self, slot: u32) {
        while self
            .device
            .store
            .write(
                Slot(slot),
                &noisy_page(slot.into(), 8),
                &mut Scratch::default(),
            )
            .is_err()
        {
            std::thread::yield_now();
        }
    }

    fn put(&self, address: u64, bytes: &[u8]) {
        // What falls outside the memory is left out.
        let _ = self.memory.memory().write(bytes, GuestAddress(address));
    }

    fn get<T: ByteValued>(&self, address: u64) -> T {
        self.memory
            .memory()
            .read_obj(GuestAddress(address))
            .expect("the address is in memory")
    }

    /// Serves the ring until it rests. Returns the requests taken, and those refused.
    fn serve(&self, event_idx: bool) -> (u16, u64) {
        let ring = Ring::new(self.memory.clone(), Arc::default(), RING_SIZE).expect("a ring");
        ring.place([0, AVAIL, USED].map(GuestAddress))
            .expect("its parts are aligned");
        ring.with_queue(|queue| {
            queue.set_next_used(0);
            queue.set_event_idx(event_idx);
        });
        ring.set_ready(true);
        ring.set_enabled(true);
        assert!(ring.take_start());
        let mut context = Context::new(
            &self.device,
            Arc::default(),
            Arc::new(StoreEvents::new().expect("an eventfd")),
            Arc::default(),
        );
        let store = &self.device.store;
        store.lineage.pause(false);
        let marker = Arc::new(Marker::new(Arc::clone(store), vec![ring.clone()]));
        let mut handler = QueueHandler::new(0, ring.clone(), marker);
        handler.start();
        // A read can overwrite the ring and so offer more, but each turn must end.
        let (mut turns, began) = (0, Instant::now());
        while turns < 100 {
            for (_, event) in context.take_store_events() {
                handler.receive(event, &context);
            }
            if handler.take_turn(&mut context) {
                turns += 1;
            } else if handler.is_drained() {
                break;
            } else {
                // A write waits for room, which another thread makes in its own time.
                assert!(began.elapsed() < HANG, "a request waits for ever");
                std::thread::yield_now();
            }
        }
        handler.abandon();
        let (used, taken) = ring.with_queue(|queue| (queue.next_used(), queue.next_avail()));
        assert_eq!(used, taken);
        let refused = (0..Refusal::REASONS.len())
            .map(|reason| context.traffic.refused[reason].get())
            .sum();
        (used, refused)
    }
}

/// Mostly one of `usual`, and sometimes anything.
fn pick<'a, T: Copy + arbitrary::Arbitrary<'a>>(
    input: &mut Unstructured<'a>,
    usual: &[T],
) -> Result<T> {
    match usual.get(usize::from(input.arbitrary::<u8>()?) % (usual.len() + 1)) {
        Some(&value) => Ok(value),
        None => input.arbitrary(),
    }
}

/// Any descriptors and headers: no panic, no hang, completions in order, and every
/// page still readable.
pub fn requests(input: &[u8]) {
    with_fixture(|fixture| {
        let input = &mut Unstructured::new(input);
        let places = [
            BUFFERS,
            BUFFERS + 32,
            BUFFERS + 64,
            2 * BUFFERS,
            REGION - 9,
            2 * REGION - 512,
            0x100,
            u64::MAX,
        ];
        for header in &places[..3] {
            let kind: u32 = pick(input, &[0, 1, 4, 8, 11, 13, T_HELLO, T_FREE, T_REPORT])?;
            let [sector, range_sector]: [u64; 2] = [
                pick(input, &[0, 1, 8, 127, 128, 1 << 55])?,
                pick(input, &[0, 3, 128])?,
            ];
            let words = [
                kind.into(),
                sector,
                range_sector,
                pick(input, &[0, 1, 9, 128, 1 << 32])?,
            ];
            fixture.put(*header, words.map(u64::to_le_bytes).as_flattened());
        }
        // The second half serves as an indirect table. Unless the input says
        // otherwise, each three descriptors are a request.
        let mut writes_ring = false;
        for index in 0..2 * RING_SIZE {
            let (address, len, flags) = match index % RING_SIZE % 3 {
                0 => (places[usize::from(index / 3 % 3)], 16, NEXT),
                1 => (2 * BUFFERS, 4096, NEXT | WRITE),
                _ => (BUFFERS + 128, 1, WRITE),
            };
            let address = pick(input, &[&[address; 4], &places[..]].concat())?;
            let len = pick(input, &[len, len, len, 0, 1, 16, 32, 48, 512, 4097, 8192])?;
            let flags = pick(
                input,
                &[flags, flags, flags, flags ^ WRITE, flags ^ NEXT, 4],
            )?;
            let next = pick(input, &[index % RING_SIZE + 1, index % RING_SIZE + 1, 0])?;
            fixture.put(
                16 * u64::from(index),
                Descriptor::new(address, len, flags, next).as_slice(),
            );
            // An indirect table may be anywhere, and so hold anything.
            writes_ring |= address < BUFFERS || flags & 4 != 0;
        }
        let heads = (0..RING_SIZE)
            .map(|_| pick(input, &[0u16, 3, 6, 9, 12, 1]))
            .collect::<Result<Vec<_>>>()?;
        let offered: u16 = pick(input, &[1, 2, RING_SIZE, RING_SIZE + 1])?;
        fixture.put(AVAIL + 2, &offered.to_le_bytes());
        fixture.put(AVAIL + 4, zerocopy::IntoBytes::as_bytes(&heads[..]));

        let (completed, refused) = fixture.serve(input.arbitrary()?);
        if !writes_ring {
            assert!(
                completed == offered || refused > 0,
                "a request went unanswered"
            );
            for (index, &head) in (0..).zip(&heads[..completed.into()]) {
                assert_eq!(fixture.get::<u32>(USED + 4 + 8 * index), u32::from(head));
            }
        }
        for slot in (0..SLOTS).map(Slot) {
            assert!(
                fixture
                    .device
                    .store
                    .read(slot, &mut [0; PAGE_SIZE], &mut Scratch::default())
                    .is_ok()
            );
        }
        Ok(())
    });
}

/// Any extension message gets a status, and only a free that succeeds changes slots.
pub fn extensions(input: &[u8]) {
    with_fixture(|fixture| {
        let input = &mut Unstructured::new(input);
        let kind = *input.choose(&[T_FREE, T_HELLO, T_REPORT])?;
        let room = u32::from(pick(input, &[0u8, 24])?);
        let len = usize::from(pick(input, &[8u16, 16, 24, 48, 2048, 2056])? % 4096);
        let (low, high) = (MAGIC as u32, (MAGIC >> 32) as u32);
        let words = (0..1024)
            .map(|_| pick(input, &[0, 1, 2, 7, SLOTS, low, high]))
            .collect::<Result<Vec<u32>>>()?;
        fixture.put(BUFFERS, &kind.to_le_bytes());
        fixture.put(
            BUFFERS + 16,
            &zerocopy::IntoBytes::as_bytes(&words[..])[..len],
        );
        fixture.put(REGION, &[0xee; 256]);
        fixture.put(
            0,
            Descriptor::new(BUFFERS, 16 + len as u32, NEXT, 1).as_slice(),
        );
        fixture.put(16, Descriptor::new(REGION, room + 1, WRITE, 0).as_slice());
        fixture.put(AVAIL + 2, &1u16.to_le_bytes());

        let (completed, refused) = fixture.serve(false);
        let status: u8 = fixture.get(REGION + u64::from(room));
        assert!(completed == 1 && status <= 2 && refused == u64::from(status != 0));
        for slot in 0..SLOTS {
            let names_slot = |run: &[u32]| slot >= run[0] && slot - run[0] < run[1];
            let freed = kind == T_FREE && status == 0 && words[..len / 4].chunks(2).any(names_slot);
            let mut page = [0; PAGE_SIZE];
            assert!(
                fixture
                    .device
                    .store
                    .read(Slot(slot), &mut page, &mut Scratch::default())
                    .is_ok()
            );
            assert!(
                page == if freed {
                    [0; PAGE_SIZE]
                } else {
                    noisy_page(slot.into(), 8)
                },
                "slot {slot}"
            );
        }
        Ok(())
    });
}
