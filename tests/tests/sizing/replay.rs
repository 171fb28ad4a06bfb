//! The daemon decides nothing that the policy alone would not.

use anyhow::Result;
use pagepress::sizing::Why;
use pagepress_tests::daemon::fleet::Fleet;
use pagepress_tests::host::wait;
use pagepress_tests::sim::replay::{LOG_FILTER, check_reasons, replay};
use pagepress_tests::verify::steps::{MIB, halving, verify, wait_for};

#[test]
fn the_steps_of_a_live_run_replay_to_the_same_plans() -> Result<()> {
    let vms = "[defaults]\nrecompress-after = 'never'\n[vm.busy]\n[vm.quiet]\npool-min = '4M'";
    let mut fleet = Fleet::new(&format!("budget = '16M'\n{vms}\n[vm.leaving]"))?;
    let daemon = &mut fleet.daemon;
    daemon.env.push(("PAGEPRESS_LOG".into(), LOG_FILTER.into()));
    daemon.start()?;
    let await_reason = |vm: &str, reason: &str| {
        wait_for(&fleet.daemon, reason, |now| now.of(vm).is_sized_by(reason))
    };

    let (mut busy, mut quiet) = (fleet.connect("busy")?, fleet.connect("quiet")?);
    let data = halving(1, 40 * MIB);
    quiet.write(0, &data[..6 << 20])?;
    busy.write(0, &data)?;
    wait::until("the host's budget to run out", 120, || {
        verify(&mut busy, 0, &data).unwrap();
        let now = fleet.daemon.metrics().unwrap();
        now.of("busy").is_sized_by("host_budget")
    })?;

    let monitor = fleet.socket("monitor");
    let vms = format!("{vms}\n[vm.late]\nbudget = '64M'\nqmp-listen = {monitor:?}");
    fleet.reload(&vms)?;
    await_reason("late", "no_balloon")?;
    fleet.reload(&format!("host-reserve = '100%'\n{vms}"))?;
    await_reason("quiet", "host_pressure")?;

    // What the plan says is what the store is held to.
    wait::until("the pools to rest at their plans", 120, || {
        let steps = replay(&fleet.daemon.log()).unwrap();
        let (last, now) = (steps.last().unwrap(), fleet.daemon.metrics().unwrap());
        let planned: u64 = last.plan.vms.values().map(|vm| vm.pool_limit.0).sum();
        let targets: u64 = last.plan.vms.values().map(|vm| vm.pool_target.0).sum();
        last.seen.vms.values().any(|vm| vm.sample.is_none())
            && planned == 3 * MIB
            && now.of("late").get("pagepress_pool_limit_bytes") == MIB as f64
            && now.get("pagepress_pool_target_bytes") == targets as f64
    })?;

    let reasons = [
        Why::Demand,
        Why::HostBudget,
        Why::NoBalloon,
        Why::HostPressure,
    ];
    check_reasons(&replay(&fleet.daemon.log())?, &reasons)
}
