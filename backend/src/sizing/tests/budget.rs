//! A VM's own budget: the balloon, and the pool beside it.

use super::*;

#[test]
fn a_guest_whose_swap_is_off_keeps_all_its_ram() {
    let mut rig = Rig::new([budgeted_vm()]);
    rig.sample().store.stored_pages = 0;
    assert_eq!((rig.run(5).why, rig.guest()), (Why::Swap, mib(512)));
}

#[test]
fn the_balloon_takes_no_more_than_the_swap_has_room_for() {
    let mut small_device = Rig::new([budgeted_vm()]);
    small_device.sample().store.capacity = mib(160);
    assert_eq!(small_device.run(10).why, Why::Swap);
    assert_eq!(small_device.guest(), mib(512 - 160));

    // The pool can have 80 MiB and the spill 16, for pages that compress by half.
    let mut small_spill = Rig::new([budgeted_vm()]);
    small_spill.vm(0).limits.pool_max = mib(80);
    small_spill.sample().store.spill.as_mut().unwrap().max = mib(16);
    small_spill.run(10);
    assert_eq!(small_spill.guest(), mib(512 - 192));
}

#[test]
fn slots_that_the_stock_driver_has_read_do_not_fill_the_swap() {
    let guest_after = |has_module: bool, read_pages: u64| {
        let mut rig = Rig::settled();
        let sample = rig.sample();
        sample.guest.oom_kills = has_module.then_some(0);
        (sample.store.capacity, sample.store.stored_pages) = (mib(1024), 1000 << 8);
        sample.store.read_pages = read_pages;
        rig.run(10);
        rig.guest()
    };
    assert!(guest_after(false, 500 << 8) <= mib(256));
    assert_eq!(guest_after(false, 0), mib(512));
    assert_eq!(guest_after(true, 500 << 8), mib(512));
}

#[test]
fn a_refused_write_gives_the_guest_all_its_ram_for_thirty_seconds() {
    let mut rig = Rig::settled();
    rig.sample().store.refused_writes += 1;
    assert_eq!((rig.run(29).why, rig.guest()), (Why::Swap, mib(512)));
    assert_eq!(rig.run(15).guest.budget_met, Some(true));
}

#[test]
fn each_sign_of_pressure_backs_the_balloon_off_and_a_reboot_is_none() {
    let why_after = |change: fn(&mut GuestSample)| {
        let mut rig = Rig::settled();
        change(&mut rig.sample().guest);
        rig.run(2).why
    };
    let signs: [fn(&mut GuestSample); 3] = [
        |guest| guest.file_refaults = Some(30_000),
        |guest| guest.balloon.as_mut().unwrap().file_faults = Some(30_000),
        |guest| guest.oom_kills = Some(1),
    ];
    assert_eq!(signs.map(why_after), [Why::GuestPressure; 3]);
    let ordinary: [fn(&mut GuestSample); 2] = [
        |guest| guest.file_refaults = Some(200),
        |guest| guest.oom_kills = Some(u64::MAX),
    ];
    assert_eq!(ordinary.map(why_after), [Why::Demand; 2]);
}

#[test]
fn file_faults_count_once_they_have_cost_what_the_relief_would() {
    let seconds_to_relief = |stored_mib: u64| {
        let mut rig = Rig::settled();
        let store = &mut rig.sample().store;
        [store.held, store.zones, store.records] = [mib(stored_mib); 3];
        store.stored_pages = (stored_mib << 9) + 1;
        (1..60).find(|second| {
            rig.sample().guest.file_refaults = Some(second * 2000);
            rig.run(1).why == Why::GuestPressure
        })
    };
    assert_eq!([1, 64].map(seconds_to_relief), [Some(2), Some(8)]);
}

/// The guest's sizes over half a minute in which it reads files again, and reads pages from
/// `distance` back. A settled pool has 32,768 pages, and relief would spill the older half.
fn sizes_while_rereading(
    mut rig: Rig,
    distance: f64,
    report: fn(&mut GuestSample, u64),
) -> Vec<ByteCount> {
    rig.sample().refaults.add(distance, 25.0);
    let mut sizes = vec![rig.guest()];
    for step in 1..=240 {
        let faults = &mut rig.vm(0).counters.pool_faults;
        (faults.count, faults.time) = (step * 25, Seconds(step as f64 * 25e-5));
        rig.sample().guest.file_refaults = Some(step * 500);
        report(&mut rig.sample().guest, step);
        let plan = rig.step().vms[&0];
        if plan.why == Why::GuestPressure {
            sizes.extend(plan.guest.target);
        }
    }
    sizes.dedup();
    sizes
}

#[test]
fn file_faults_spill_pages_in_use_only_if_the_guest_has_little_left_to_swap() {
    let is_relieved =
        |distance, report| sizes_while_rereading(Rig::settled(), distance, report).len() > 1;
    assert!(is_relieved(100.0, |_, _| ()));
    assert!(!is_relieved(30_000.0, |_, _| ()));
    assert!(!is_relieved(30_000.0, |guest, _| guest.anon = Some(mib(56))));
    assert!(is_relieved(30_000.0, |guest, _| guest.anon = Some(mib(40))));
}

#[test]
fn a_small_pool_in_use_is_not_spilled_for_a_guests_files() {
    let mut rig = Rig::settled();
    let store = &mut rig.sample().store;
    [store.held, store.zones, store.records] = [mib(16); 3];
    rig.sample().guest.anon = Some(mib(20));
    assert_eq!(sizes_while_rereading(rig, 30_000.0, |_, _| ()).len(), 1);
}

#[test]
fn a_guest_that_drops_no_files_is_given_no_more_room_for_them() {
    let idle = sizes_while_rereading(Rig::settled(), 100.0, |guest, _| {
        guest.file_evictions = Some(7)
    });
    let busy = sizes_while_rereading(Rig::settled(), 100.0, |guest, step| {
        guest.file_evictions = Some(step * 500)
    });
    assert!(idle.len() == 1 && busy.len() > 1, "{idle:?} {busy:?}");
}

#[test]
fn pressure_that_each_squeeze_brings_back_keeps_the_balloon_away_for_longer() {
    let mut rig = Rig::settled();
    let mut respite_after = |quiet: usize| {
        rig.run(quiet);
        *rig.sample().guest.oom_kills.as_mut().unwrap() += 1;
        rig.run(2);
        (3..)
            .find(|_| rig.run(1).why != Why::GuestPressure)
            .unwrap()
    };
    assert_eq!([1, 5, 5, 100].map(&mut respite_after), [30, 60, 120, 30]);
}

#[test]
fn a_full_pool_waits_for_the_balloon_but_not_for_long() {
    let mut rig = Rig::settled();
    assert!(rig.run(1).defers_spilling);
    let stuck = rig.guest();
    let waits = (0..16).map(|_| {
        let sample = rig.sample();
        sample.guest.balloon.as_mut().unwrap().guest = stuck;
        let full = sample.store.limit;
        [sample.store.held, sample.store.zones, sample.store.records] = [full; 3];
        sample.store.stored_pages = full.0 >> 11;
        rig.step().vms[&0].defers_spilling
    });
    let steps = waits.take_while(|waits| *waits).count();
    assert!((4..8).contains(&steps), "{steps}");
}

#[test]
fn an_unmet_budget_is_told_once_after_a_while_and_so_is_its_end() {
    let mut vm = budgeted_vm();
    let balloon = sample(&mut vm).guest.balloon.take();
    let mut rig = Rig::new([vm]);
    let notices = |plans: Vec<VmPlan>| -> Vec<_> {
        plans.iter().filter_map(|plan| plan.guest.notice).collect()
    };
    assert_eq!(notices(rig.plans(14)), []);
    let (budget, why) = (mib(256), Why::NoBalloon);
    assert_eq!(
        notices(rig.plans(60)),
        [Notice::BudgetUnmet { budget, why }]
    );
    rig.sample().guest.balloon = balloon;
    assert_eq!(notices(rig.plans(20)), [Notice::BudgetMetAgain]);
}

#[test]
fn a_lifted_budget_empties_the_balloon() {
    let mut rig = Rig::settled();
    rig.vm(0).limits.budget = None;
    let guest = rig.step().vms[&0].guest;
    assert_eq!(guest.balloon, Some(BalloonOrder::Empty));
    assert_eq!((guest.target, guest.budget_met), (None, None));
}

#[test]
fn a_pool_that_cannot_hold_its_spill_does_not_overdraw_to_refill() {
    let mut rig = Rig::new([budgeted_vm()]);
    let store = &mut rig.sample().store;
    (store.held, store.zones, store.records) = (mib(1), mib(1), mib(1));
    store.stored_pages = 1024 << 8;
    let spill = store.spill.as_mut().unwrap();
    (spill.pages, spill.records) = (1022 << 8, mib(511));
    rig.run(20);
    rig.vm(0).counters.disk_faults.count += 100;
    let plan = rig.run(1);
    assert_ne!(plan.why, Why::Demand);
    assert!(plan.pool_limit.0 + rig.guest().0 <= mib(256).0, "{plan:?}");
}
