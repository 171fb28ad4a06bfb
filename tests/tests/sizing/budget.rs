//! Many VMs under the host's budget.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use pagepress_tests::daemon::fleet::Fleet;
use pagepress_tests::host::wait;
use pagepress_tests::verify::steps::{MIB, PAGE, halving, in_parallel, page, verify, wait_for};

/// Runs `work`, and returns the most RAM that the state files took meanwhile.
fn peak_during(fleet: &Fleet, work: impl FnOnce() -> Result<()> + Send) -> Result<u64> {
    thread::scope(|scope| {
        let (work, mut peak) = (scope.spawn(work), 0);
        while !work.is_finished() {
            // A zone that changes hands during one walk may be counted twice.
            peak = peak.max(fleet.daemon.state_bytes()?.min(fleet.daemon.state_bytes()?));
            thread::sleep(Duration::from_millis(20));
        }
        work.join().expect("the work does not panic").map(|()| peak)
    })
}

#[test]
fn a_hundred_clients_of_one_daemon_keep_their_pages_within_the_budget() -> Result<()> {
    let names: Vec<_> = (0..100).map(|index| format!("vm{index}")).collect();
    let tables: String = names.iter().map(|name| format!("[vm.{name}]\n")).collect();
    let mut fleet = Fleet::new(&format!(
        "budget = '160M'\n[defaults]\nsize = '64M'\nrecompress-after = 'never'\n{tables}"
    ))?;
    // The usual soft limit, which a hundred VMs exceed.
    fleet.daemon.wrapper = ["sh", "-c", "ulimit -Sn 1024; exec \"$@\"", "sh"]
        .map(String::from)
        .into();
    fleet.daemon.start()?;
    pagepress::allow_all_descriptors();

    let mut queues = names
        .iter()
        .map(|name| fleet.connect(name))
        .collect::<Result<Vec<_>>>()?;
    let peak = peak_during(&fleet, || {
        in_parallel(queues.iter_mut().zip(0..), |(queue, seed)| {
            let data = halving(seed, (2 + seed % 5) * MIB);
            queue.write(0, &data)?;
            verify(queue, 0, &data)
        })
    })?;
    let now = fleet.daemon.metrics()?;
    assert!((80 * MIB..=162 * MIB).contains(&peak), "{} MiB", peak / MIB);
    assert_eq!(now.get("pagepress_connected"), 100.0);
    assert_eq!(now.get("pagepress_stored_pages"), (400 * MIB / PAGE) as f64);
    assert_eq!(now.get("pagepress_refused_requests_total"), 0.0);
    Ok(())
}

#[test]
fn a_greedy_guest_starves_no_other_of_ram_or_time() -> Result<()> {
    let fleet = Fleet::spawn(
        "budget = '32M'\n[defaults]\nrecompress-after = 'never'\n[vm.greedy]\n[vm.modest]\n[vm.idle]\n[vm.assured]\npool-min = '7M'",
    )?;
    let kept = halving(1, 8 * MIB);
    let mut resting = [fleet.connect("idle")?, fleet.connect("assured")?];
    resting
        .iter_mut()
        .try_for_each(|queue| queue.write(0, &kept))?;
    let (mut greedy, mut modest) = (fleet.connect("greedy")?, fleet.connect("modest")?);
    let (large, small) = (halving(2, 96 * MIB), halving(3, 4 * MIB));
    modest.write(0, &small)?;
    // It goes through all its pages, since only those that are wanted come back from the spill.
    let mut pieces = (0..).step_by(64 << 10).zip(small.chunks(64 << 10)).cycle();
    let mut keep_modest_busy = || {
        let (offset, piece) = pieces.next().unwrap();
        verify(&mut modest, offset, piece).unwrap();
        thread::sleep(Duration::from_millis(50));
    };
    // Were it idle for a second of this, it would rightly lose its share.
    thread::scope(|scope| {
        let fill = scope.spawn(|| greedy.write(0, &large));
        while !fill.is_finished() {
            keep_modest_busy();
        }
        fill.join().unwrap()
    })?;

    let enough = AtomicBool::new(false);
    let peak = peak_during(&fleet, || {
        thread::scope(|scope| {
            let load = scope.spawn(|| {
                let mut rng = fastrand::Rng::with_seed(1);
                while !enough.load(Relaxed) {
                    let slot = rng.u64(..96 * MIB / PAGE);
                    verify(&mut greedy, slot * PAGE, page(&large, slot))?;
                    greedy.write(slot * PAGE, page(&large, slot))?;
                }
                Ok(())
            });
            let outcome = wait::until("the idle pool to give way", 120, || {
                keep_modest_busy();
                let now = fleet.daemon.metrics().unwrap();
                let spilled = |vm| now.of(vm).labelled("pagepress_tier_pages", "tier", "spill");
                now.of("idle").get("pagepress_zones") <= 4.0
                    && now.of("greedy").is_sized_by("host_budget")
                    && now.of("greedy").get("pagepress_zones") > 64.0
                    && spilled("modest") + spilled("assured") == 0.0
            });
            enough.store(true, Relaxed);
            outcome
                .with_context(|| fleet.daemon.metrics().unwrap().brief())
                .and(load.join().unwrap())
        })
    })?;
    assert!(peak <= 33 * MIB, "{} KiB", peak >> 10);
    resting
        .iter_mut()
        .try_for_each(|queue| verify(queue, 0, &kept))
}

#[test]
fn pools_give_way_to_the_hosts_reserve_and_take_writes_meanwhile() -> Result<()> {
    let vms = "[vm.a]\npool-min = '16M'\n[vm.diskless]\nno-spill = true\npool-max = '16M'";
    let fleet = Fleet::spawn(vms)?;
    let (mut queue, mut diskless) = (fleet.connect("a")?, fleet.connect("diskless")?);
    let data = halving(1, 24 * MIB);
    queue.write(0, &data)?;

    fleet.reload(&format!("host-reserve = '100%'\n{vms}"))?;
    queue.write(24 * MIB, &data)?;
    diskless.write(0, &data)?;
    wait_for(&fleet.daemon, "the pool to shrink", |now| {
        now.of("a").get("pagepress_zones") <= 4.0 && now.of("a").is_sized_by("host_pressure")
    })?;
    verify(&mut queue, 0, &data)?;

    fleet.reload(vms)?;
    wait_for(&fleet.daemon, "the limit to return", |now| {
        now.get("pagepress_pool_limit_bytes") == now.get("pagepress_pool_max_bytes")
            || now.of("a").is_sized_by("demand")
    })?;
    verify(&mut queue, 24 * MIB, &data)
}
