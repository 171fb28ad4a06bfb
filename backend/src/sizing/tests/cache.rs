//! The cache of disk blocks.

use super::*;
use crate::sizing::observation::CacheSample;

/// Its blocks compress to a quarter, and it does nothing but wait for them.
fn with_cache(mut vm: VmObservation) -> VmObservation {
    vm.cpu_time = Some(Seconds(0.0));
    vm.cache_max = mib(1024);
    sample(&mut vm).cache = Some(CacheSample {
        size: mib(4096),
        disk_time: Seconds(100e-6),
        ..CacheSample::default()
    });
    vm
}

fn cache(vm: &mut VmObservation) -> &mut CacheSample {
    sample(vm).cache.as_mut().unwrap()
}

/// Each VM goes round that many MiB of blocks, or none, and its cache takes what it may.
fn run(rig: &mut Rig, loops: &[u64], seconds: usize) -> Vec<u64> {
    const READS: u64 = 2000;
    for _ in 0..8 * seconds {
        let plan = rig.step();
        for (id, &size) in (0..).zip(loops) {
            let (vm, blocks) = (rig.vm(id), size << 8);
            let reads = if size > 0 { READS } else { 0 };
            vm.counters.cache_reads += reads;
            let guest = &mut sample(vm).guest;
            guest.file_refaults = guest.file_refaults.map(|count| count + reads);
            let cache = cache(vm);
            cache.reuses = Default::default();
            cache.reuses.note(Some(blocks as u32), reads as u32);
            cache.hits += reads * cache.blocks / blocks.max(1);
            let grown = (cache.blocks + reads).min(blocks.max(cache.blocks));
            let kept = grown.min(plan.vms[&id].cache.limit.0 / 1024);
            cache.stored += kept.saturating_sub(cache.blocks);
            (cache.blocks, cache.remembered) = (kept, blocks);
            (cache.held, cache.zones) = (ByteCount(kept * 1024), ByteCount(kept * 1024));
        }
    }
    (rig.seen.vms.values_mut().map(|vm| cache(vm).held.0 >> 20)).collect()
}

#[test]
fn a_guest_that_rereads_lends_its_cache_ram_and_swap_takes_that_first() {
    let mut rig = Rig::new([with_cache(budgeted_vm())]);
    let held = run(&mut rig, &[200], 40)[0];
    assert!((49..=50).contains(&held), "{held}");
    assert!((rig.guest().0 >> 20) + 64 + held <= 256, "{}", rig.guest());
    assert_eq!(run(&mut rig, &[0], 60), [held]);

    let store = &mut rig.sample().store;
    (store.held, store.zones, store.records, store.stored_pages) =
        (mib(100), mib(100), mib(100), 200 << 8);
    assert!(run(&mut rig, &[200], 10)[0] <= 28);
    let plan = rig.run(1);
    assert!(plan.pool_limit > mib(100) && plan.guest.budget_met == Some(true));
}

#[test]
fn a_guest_lends_ram_from_the_first_blocks_that_it_reads_again() {
    let mut rig = Rig::new([with_cache(budgeted_vm())]);
    rig.run(20);
    for _ in 0..16 {
        rig.step();
        let vm = rig.vm(0);
        vm.counters.cache_reads += 200;
        let cache = cache(vm);
        cache.reuses = Default::default();
        cache.reuses.note(None, 200);
        cache.remembered += 200;
    }
    let plan = rig.step().vms[&0];
    assert!(plan.cache.limit >= mib(1), "{plan:?}");
}

/// A guest that has gone round 200 MiB of a disk that takes hardly longer than its own work may.
fn on_a_fast_disk(is_busy: bool) -> Rig {
    let mut vm = with_cache(budgeted_vm());
    cache(&mut vm).disk_time = Seconds(45e-6);
    // One whose CPU time is not known counts as busy.
    vm.cpu_time.take_if(|_| is_busy);
    let mut rig = Rig::new([vm]);
    rig.run(20);
    run(&mut rig, &[200], 40);
    rig
}

#[test]
fn a_guest_lends_nothing_for_a_disk_that_it_does_not_wait_for() {
    let [waiting, busy] = [false, true].map(|is_busy| cache(on_a_fast_disk(is_busy).vm(0)).held);
    assert!(waiting >= mib(49) && busy == mib(0), "{waiting} {busy}");
}

#[test]
fn files_read_again_are_pressure_if_the_cache_is_worth_no_loan() {
    let whys = [false, true].map(|is_busy| on_a_fast_disk(is_busy).run(1).why);
    assert_eq!(whys, [Why::Demand, Why::GuestPressure]);
}

/// The MiB that are aimed at for a guest with 100 MiB in its pool and `spilled` pages on disk. In each
/// step it writes some pages, faults on 100 that it has only just written, and has `reads` from 16 MiB of blocks.
fn target_while_paging(spilled: u64, reads: u32) -> u64 {
    let mut rig = Rig::new([with_cache(budgeted_vm())]);
    let store = &mut rig.sample().store;
    (store.held, store.zones, store.records, store.stored_pages) =
        (mib(100), mib(100), mib(100), (200 << 8) + spilled);
    let spill = store.spill.as_mut().unwrap();
    (spill.pages, spill.records) = (spilled, ByteCount(spilled * 2048));
    rig.run(20);
    for part in 0..16 {
        rig.sample().refaults.add(f64::from(part << 8), 6.25);
    }
    for step in 1..=160 {
        let vm = rig.vm(0);
        let faults = &mut vm.counters.pool_faults;
        (faults.count, faults.time) = (step * 100, Seconds(step as f64 * 1e-3));
        vm.counters.written_pages += 10;
        let reads = if step > 40 { reads } else { 0 };
        vm.counters.cache_reads += u64::from(reads);
        cache(vm).reuses = Default::default();
        cache(vm).reuses.note(Some(16 << 8), reads);
        rig.step();
    }
    rig.step().vms[&0].guest.target.unwrap().0 >> 20
}

#[test]
fn a_cache_keeps_cold_swap_in_ram_only_if_it_saves_more_than_spilling_would() {
    let [without, little_used, much_used] =
        [0, 20, 2000].map(|reads| target_while_paging(0, reads));
    assert!(without > 164, "{without}");
    assert_eq!(little_used, without);
    assert!(much_used < 156, "{much_used}");
}

#[test]
fn a_guest_that_is_paging_to_the_spill_lends_its_cache_nothing() {
    let [without, much_used] = [0, 2000].map(|reads| target_while_paging(1000, reads));
    assert_eq!(much_used, without);
}

#[test]
fn a_cache_that_nobody_reads_shrinks_to_nothing() {
    let mut rig = Rig::new([with_cache(plain_vm())]);
    assert_eq!(run(&mut rig, &[64], 10), [16]);
    assert_eq!(run(&mut rig, &[0], 20 * 60), [16]);
    assert_eq!(run(&mut rig, &[0], 70 * 60), [0]);
}

#[test]
fn caches_share_what_the_pools_leave_by_what_they_save_and_yield_first_to_the_host() {
    let mut rig = Rig::new([(); 2].map(|()| with_cache(plain_vm())));
    rig.seen.limits.budget = Some(mib(240));
    cache(rig.vm(0)).disk_time = Seconds(20e-6);
    cache(rig.vm(1)).disk_time = Seconds(50e-6);
    let held = run(&mut rig, &[800, 800], 60);
    assert!(
        held[1] > 2 * held[0] && (80..=112).contains(&(held[0] + held[1])),
        "{held:?}"
    );

    rig.set_spare_mib(-40);
    let plan = rig.step();
    let limits: u64 = plan.vms.values().map(|vm| vm.cache.limit.0 >> 20).sum();
    assert!(limits <= held[0] + held[1] - 38, "{limits} of {held:?}");
    assert!(plan.vms.values().all(|vm| vm.pool_limit > mib(64)));
}

#[test]
fn a_total_budget_covers_a_cache_and_makes_room_for_it() {
    let mut vm = with_cache(budgeted_vm());
    vm.limits.budget = None;
    let mut rig = Rig::new([vm.clone(), vm]);
    rig.seen.total_budget = Some(mib(800));
    let held = run(&mut rig, &[600, 0], 90);
    assert!(held[0] > 130, "{held:?}");
    let guests =
        (rig.seen.vms.values_mut()).map(|vm| sample(vm).guest.balloon.unwrap().guest.0 >> 20);
    assert!(guests.sum::<u64>() + 128 + held[0] <= 816);
}

#[test]
fn a_cache_is_limited_by_its_filesystem_and_not_by_the_pools_cap() {
    let mut vm = with_cache(budgeted_vm());
    let store = &mut sample(&mut vm).store;
    (store.held, store.zones, store.records, store.stored_pages) = (mib(4), mib(4), mib(4), 8 << 8);
    vm.limits.pool_max = mib(8);
    let mut rig = Rig::new([vm]);
    assert!(run(&mut rig, &[200], 40)[0] >= 49);
    cache(rig.vm(0)).space = Some((mib(80), mib(800)));
    assert!((29..=30).contains(&(rig.step().vms[&0].cache.limit.0 >> 20)));
}
