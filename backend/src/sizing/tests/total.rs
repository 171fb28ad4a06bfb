//! The total budget.

use super::*;

/// Guests of 512 MiB, each with a pool of 8.
fn sharing(count: usize, total: u64) -> Rig {
    let mut vm = budgeted_vm();
    vm.limits.budget = None;
    let store = &mut sample(&mut vm).store;
    (store.held, store.zones, store.records, store.stored_pages) =
        (mib(8), mib(8), mib(8), 16 << 8);
    let mut rig = Rig::new(vec![vm; count]);
    rig.seen.total_budget = Some(mib(total));
    rig
}

fn guests(rig: &mut Rig) -> Vec<u64> {
    let size = |vm| sample(vm).guest.balloon.unwrap().guest.0 >> 20;
    rig.seen.vms.values_mut().map(size).collect()
}

/// The VM reads its files again, and says that it stalls for this share of its time.
fn suffer(rig: &mut Rig, id: VmId, share: f64) {
    let guest = &mut sample(rig.vm(id)).guest;
    let times = guest.times.get_or_insert_default();
    times.stalled = times.stalled + STEP * share;
    guest.file_refaults = guest.file_refaults.map(|count| count + 16);
}

#[test]
fn idle_guests_share_alike_and_are_left_alone_if_they_fit() {
    let mut rig = sharing(3, 900);
    rig.run(20);
    let sizes = guests(&mut rig);
    assert!(
        sizes.iter().all(|size| (260..320).contains(size)),
        "{sizes:?}"
    );
    assert!(rig.step().total.unwrap().is_met);
    rig.seen.total_budget = Some(mib(2000));
    rig.run(5);
    assert_eq!(guests(&mut rig), [512; 3]);
}

#[test]
fn ram_follows_the_guest_that_stalls_and_the_total_holds_on_the_way() {
    let mut rig = sharing(2, 640);
    rig.run(20);
    for id in [0, 1, 0] {
        for _ in 0..8 * 20 {
            suffer(&mut rig, id, 0.2);
            rig.step();
            assert!(guests(&mut rig).iter().sum::<u64>() + 16 <= 645);
        }
        assert!(
            guests(&mut rig)[id as usize] > 490,
            "{:?}",
            guests(&mut rig)
        );
    }
}

#[test]
fn no_lie_takes_a_busy_guests_assured_part() {
    let lies: [fn(&mut Rig); 4] = [
        |rig| suffer(rig, 0, 1e9),
        |rig| *rig.sample().guest.oom_kills.as_mut().unwrap() += 1,
        |rig| rig.sample().guest.balloon.as_mut().unwrap().guest = mib(512),
        |rig| rig.sample().guest.resident = Some(mib(512)),
    ];
    for lie in lies {
        let mut rig = sharing(2, 600);
        for step in 0..8 * 60 {
            lie(&mut rig);
            if step > 8 * 30 {
                suffer(&mut rig, 1, 0.3);
            }
            rig.step();
        }
        // Its floor, and half of an even share of what is left above the floors, less
        // the last 34 MiB of that, which would save it under 8% of its time.
        assert!(
            guests(&mut rig)[1] >= 96 + 100 - 34,
            "{:?}",
            guests(&mut rig)
        );
    }
}

#[test]
fn an_idle_guest_gives_first_to_a_host_in_need() {
    let mut rig = sharing(2, 4000);
    for step in 0..8 * 20 {
        let given = 1024 - guests(&mut rig).iter().sum::<u64>() as i64;
        rig.set_spare_mib(if step < 16 { 1000 } else { given - 200 });
        suffer(&mut rig, 1, 0.05);
        let pools = rig.step().vms.into_values().map(|vm| vm.pool_limit.0);
        assert!(pools.sum::<u64>() > mib(15).0, "pools spill at step {step}");
    }
    let sizes = guests(&mut rig);
    assert!(
        (280..=312).contains(&sizes[0]) && sizes[1] > 500,
        "{sizes:?}"
    );
}

#[test]
fn a_guest_gets_even_a_crumb_that_brings_it_near_all_its_ram() {
    let mut rig = sharing(1, 512);
    rig.run(20);
    let before = rig.guest();
    rig.seen.total_budget = Some(mib(517));
    rig.run(5);
    assert!(rig.guest().0 >= before.0 + mib(4).0, "{}", rig.guest());
}

#[test]
fn idle_guests_doze_on_while_the_hosts_free_memory_changes_until_it_runs_short() {
    let mut rig = sharing(2, 4000);
    for id in 0..2 {
        rig.vm(id).cpu_time = Some(Seconds(1.0));
    }
    rig.set_spare_mib(200);
    rig.run(20);
    for spare in [300, 100, 400] {
        rig.set_spare_mib(spare);
        let plans = rig.plans(2);
        assert!(plans.iter().all(|plan| plan.is_dozing), "with {spare} MiB");
        let allotment = plans.last().unwrap().guest.allotment.unwrap();
        assert_eq!(allotment, mib(520 + spare as u64 / 2));
    }
    rig.set_spare_mib(-100);
    assert!(!rig.run(1).is_dozing && guests(&mut rig)[0] < 512);
}

#[test]
fn floors_that_do_not_fit_are_kept_and_told_of_once() {
    let mut rig = sharing(2, 300);
    (0..2).for_each(|id| rig.vm(id).limits.guest_min = Some(mib(200)));
    let plans: Vec<_> = (0..8 * 30).map(|_| rig.step().total.unwrap()).collect();
    assert!(
        plans
            .iter()
            .all(|plan| !plan.is_met && plan.floors > mib(400))
    );
    assert_eq!(plans.iter().filter(|plan| plan.is_news).count(), 1);
    assert_eq!(guests(&mut rig), [200; 2]);
}

#[test]
fn a_guest_without_a_monitor_and_a_removed_vms_pool_count() {
    let mut rig = sharing(2, 700);
    rig.seen.leftover = mib(100);
    sample(rig.vm(1)).guest = GuestSample {
        resident: Some(mib(300)),
        ..GuestSample::default()
    };
    rig.run(20);
    assert!(
        (260..=292).contains(&(rig.guest().0 >> 20)),
        "{}",
        rig.guest()
    );
    assert!(rig.step().total.unwrap().is_met);
}

#[test]
fn a_guest_without_a_spill_has_its_ram_back_when_its_target_is_lifted() {
    let mut rig = sharing(1, 4000);
    rig.sample().store.spill = None;
    assert_eq!(rig.run(1).guest.balloon, Some(BalloonOrder::Empty));
}
