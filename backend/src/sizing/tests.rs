//! Each rule of the policy, through its one entry point.

use super::host_policy::Policy;
use super::limits::{HostLimits, Reserve, VmLimits};
use super::observation::{
    BalloonSample, Counters, GuestSample, GuestTimes, HostObservation, Memory, Sample, SpillSample,
    StoreSample, VmId, VmObservation,
};
use super::plan::{BalloonOrder, HostPlan, Notice, VmPlan};
use super::units::Seconds;
use super::why::Why;
use crate::units::ByteCount;

/// Sums of it are exact.
const STEP: Seconds = Seconds(0.125);

fn mib(count: u64) -> ByteCount {
    ByteCount(count << 20)
}

/// A VM without a budget, whose pool holds 64 MiB of pages that compress by half.
fn plain_vm() -> VmObservation {
    let limits = VmLimits {
        pool_min: mib(1),
        pool_max: mib(256),
        budget: None,
        guest_min: None,
    };
    let store = StoreSample {
        capacity: mib(4096),
        stored_pages: 128 << 8,
        held: mib(64),
        zones: mib(64),
        records: mib(64),
        limit: mib(64),
        spill: Some(SpillSample {
            max: mib(4096),
            read_time: Seconds(100e-6),
            ..SpillSample::default()
        }),
        ..StoreSample::default()
    };
    let sample = Sample {
        store,
        ..Sample::default()
    };
    VmObservation {
        limits,
        counters: Counters::default(),
        sample: Some(sample),
    }
}

/// The same, with a guest of 512 MiB under a budget of 256.
fn budgeted_vm() -> VmObservation {
    let mut vm = plain_vm();
    vm.limits.budget = Some(mib(256));
    sample(&mut vm).guest = GuestSample {
        is_connected: true,
        has_monitor: true,
        balloon: Some(BalloonSample {
            guest: mib(512),
            ram: mib(512),
            file_faults: Some(0),
        }),
        file_refaults: Some(0),
        oom_kills: Some(0),
        ..GuestSample::default()
    };
    vm
}

fn sample(vm: &mut VmObservation) -> &mut Sample {
    vm.sample.as_mut().unwrap()
}

/// A host whose balloons obey at once, and whose pools keep what they hold.
struct Rig {
    policy: Policy,
    seen: HostObservation,
}

impl Rig {
    fn new(vms: impl IntoIterator<Item = VmObservation>) -> Self {
        let limits = HostLimits {
            budget: None,
            reserve: Reserve::Bytes(mib(100)),
        };
        let mut seen = HostObservation::new(STEP, limits);
        seen.vms = (0..).zip(vms).collect();
        Self {
            policy: Policy::default(),
            seen,
        }
    }

    /// One VM that has come down to its budget.
    fn settled() -> Self {
        let mut rig = Self::new([budgeted_vm()]);
        assert_eq!(rig.run(20).guest.budget_met, Some(true));
        assert!(rig.guest() <= mib(192));
        rig
    }

    fn vm(&mut self, id: VmId) -> &mut VmObservation {
        self.seen.vms.get_mut(&id).unwrap()
    }

    fn sample(&mut self) -> &mut Sample {
        sample(self.vm(0))
    }

    fn guest(&mut self) -> ByteCount {
        self.sample().guest.balloon.unwrap().guest
    }

    /// Leaves the host this much over its reserve.
    fn set_spare_mib(&mut self, spare: i64) {
        self.seen.memory = vec![Memory {
            total: mib(10_000),
            used: mib((9900 - spare) as u64),
        }];
    }

    fn step(&mut self) -> HostPlan {
        let plan = self.policy.step(&self.seen);
        for (&id, plan) in &plan.vms {
            let sample = sample(self.vm(id));
            sample.store.limit = plan.pool_limit;
            if let Some(BalloonOrder::Leave(bytes)) = plan.guest.balloon {
                sample.guest.balloon.as_mut().unwrap().guest = bytes;
            }
        }
        plan
    }

    /// The first VM's plans.
    fn plans(&mut self, seconds: usize) -> Vec<VmPlan> {
        (0..8 * seconds).map(|_| self.step().vms[&0]).collect()
    }

    fn run(&mut self, seconds: usize) -> VmPlan {
        self.plans(seconds).pop().unwrap()
    }
}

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
    assert!(!is_relieved(30_000.0, |guest, _| guest.anon = Some(mib(40))));
    assert!(is_relieved(30_000.0, |guest, _| guest.anon = Some(mib(20))));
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
fn a_trip_costs_what_the_guest_reports_and_a_lie_no_more_than_its_pace() {
    let micros_with = |stalled: Option<f64>| {
        let mut rig = Rig::settled();
        for step in 1..=80 {
            // Each second has 8,000 faults, of 5 µs on the host.
            let faults = &mut rig.vm(0).counters.pool_faults;
            (faults.count, faults.time) = (step * 1000, Seconds(step as f64 * 5e-3));
            rig.sample().guest.times = stalled.map(|each| GuestTimes {
                stalled: Seconds((step * 1000) as f64 * each),
                waited: Seconds(0.0),
            });
            rig.step();
        }
        (rig.policy.outlook(0, mib(1)).costs.fault * 1e6).round()
    };
    let reports = [None, Some(8e-6), Some(90e-6), Some(1e6)];
    assert_eq!(reports.map(micros_with), [20.0, 8.0, 90.0, 125.0]);
}

#[test]
fn copies_are_kept_only_for_a_busy_guest_that_would_gain_little_from_their_room() {
    let releases_with = |faults: u64, reach_mib: u64| {
        let mut rig = Rig::settled();
        for step in 1..=80 {
            let counted = &mut rig.vm(0).counters.pool_faults;
            counted.count = step * faults;
            counted.time = Seconds(counted.count as f64 * 5e-6);
            let refaults = &mut rig.sample().refaults;
            refaults.clear();
            for part in 0..16 {
                refaults.add((reach_mib * 16 * part) as f64, faults as f64 / 16.0);
            }
            // The pages compress 8:1, so there is room for all.
            rig.sample().store.stored_pages = 512 << 8;
            rig.step();
        }
        rig.step().vms[&0].releases_reads
    };
    assert!(releases_with(1, 400), "a quiet guest");
    assert!(releases_with(2000, 16), "one that nearly fits");
    assert!(!releases_with(2000, 400), "one that is far from that");
}

#[test]
fn copies_count_only_with_what_the_guest_could_have_read_back() {
    let releases_with = |anon_mib: u64| {
        let mut rig = Rig::settled();
        rig.vm(0).limits.guest_min = Some(mib(176));
        rig.sample().guest.anon = Some(mib(anon_mib));
        rig.sample().store.spill.as_mut().unwrap().read_time = Seconds(1e-3);
        // A loop over all that is stored, which just fits.
        rig.sample().refaults.add(28_000.0, 2000.0);
        for step in 1..=80 {
            let counted = &mut rig.vm(0).counters.pool_faults;
            (counted.count, counted.time) = (step * 2000, Seconds(step as f64 * 1e-2));
            rig.step();
        }
        rig.step().vms[&0].releases_reads
    };
    assert_eq!([16, 160].map(releases_with), [false, true]);
}

#[test]
fn what_a_pool_frees_for_a_host_in_need_does_not_go_to_the_guest() {
    let mut rig = Rig::settled();
    let before = rig.guest();
    rig.set_spare_mib(-60);
    rig.run(1);
    let store = &mut rig.sample().store;
    [store.held, store.zones, store.records] = [mib(4); 3];
    let spill = store.spill.as_mut().unwrap();
    (spill.records, spill.pages) = (mib(60), 120 << 8);
    rig.set_spare_mib(0);
    assert_eq!(rig.run(5).why, Why::HostPressure);
    assert!(rig.guest() <= before);

    rig.set_spare_mib(1000);
    rig.run(5);
    assert!(rig.guest() > mib(240));
}

#[test]
fn minimums_give_way_only_to_the_hosts_need_and_only_if_they_can_spill() {
    let mut vms = [plain_vm(), plain_vm(), plain_vm()];
    vms[0].limits.pool_min = mib(32);
    vms[1].limits.pool_max = mib(64);
    sample(&mut vms[1]).store.spill = None;
    sample(&mut vms[2]).store.spill.as_mut().unwrap().is_failing = true;
    let mut rig = Rig::new(vms);
    let limits = |plan: HostPlan| [0, 1, 2].map(|id| plan.vms[&id].pool_limit);

    rig.seen.limits.budget = Some(mib(100));
    assert_eq!(limits(rig.step()), [mib(32), mib(64), mib(64)]);
    rig.set_spare_mib(-48);
    assert_eq!(limits(rig.step()), [mib(1), mib(64), mib(64)]);
    rig.seen.limits.budget = None;
    rig.run(1);
    let plan = rig.step();
    assert!(plan.is_short);
    assert_eq!(limits(plan), [mib(16), mib(64), mib(64)]);
}

#[test]
fn the_tightest_of_the_host_and_its_cgroups_counts() {
    let mut rig = Rig::new([]);
    rig.seen.limits.reserve = Reserve::Share(0.25);
    rig.seen.memory = [(4000, 1000), (400, 410), (800, 100)]
        .map(|(total, used)| Memory {
            total: mib(total),
            used: mib(used),
        })
        .into();
    assert_eq!(rig.step().spare.signed_bytes(), -110.0 * 1048576.0);
}

#[test]
fn a_pool_grows_only_into_what_another_has_given_up() {
    let mut vms = [plain_vm(), plain_vm()];
    vms[1].limits.pool_max = mib(16);
    let mut rig = Rig::new(vms);
    rig.seen.limits.budget = Some(mib(128));
    let plan = rig.run(1);
    assert_eq!((plan.pool_limit, plan.pool_target), (mib(64), mib(112)));

    let store = &mut sample(rig.vm(1)).store;
    [store.held, store.zones, store.records] = [mib(16); 3];
    assert_eq!(rig.run(1).pool_limit, mib(112));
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
fn a_quiet_vm_is_sampled_once_a_second_until_something_changes() {
    let mut rig = Rig::new([plain_vm()]);
    rig.run(2);
    let mut quiet = rig.seen.clone();
    quiet.vms.get_mut(&0).unwrap().sample = None;
    let mut wanted = Vec::new();
    for _ in 0..16 {
        let wants = rig.policy.wants_sample(STEP, 0, &quiet.vms[&0]);
        let plan = rig.policy.step(if wants { &rig.seen } else { &quiet });
        assert_eq!(plan.vms[&0].pool_limit, mib(256));
        wanted.push(wants);
    }
    assert_eq!(wanted.iter().filter(|wants| **wants).count(), 2);

    let changes: [fn(&mut VmObservation); 2] = [
        |vm| vm.counters.written_pages += 1,
        |vm| vm.limits.pool_max = mib(8),
    ];
    for change in changes {
        let mut vm = quiet.vms[&0].clone();
        assert!(!rig.policy.wants_sample(STEP, 0, &vm));
        change(&mut vm);
        assert!(rig.policy.wants_sample(STEP, 0, &vm));
    }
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

#[test]
fn a_pool_whose_guest_has_stopped_gives_way_within_a_second() {
    let mut rig = Rig::new([plain_vm(), plain_vm()]);
    rig.seen.limits.budget = Some(mib(80));
    for (id, pages, steps) in [(0, 10_000, 24), (1, 2000, 7)] {
        for _ in 0..steps {
            rig.vm(id).counters.written_pages += pages;
            rig.step();
        }
    }
    let plans = rig.step().vms;
    assert!(plans[&1].pool_target > mib(60), "{plans:?}");
}
