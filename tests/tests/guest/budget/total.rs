//! Guests and their pools under one total budget.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use pagepress_tests::daemon::fleet::Fleet;
use pagepress_tests::guest::{Driver, Guest};
use pagepress_tests::host::wait;
use pagepress_tests::verify::steps::{MIB, wait_for};

const VMS: [&str; 2] = ["a", "b"];

#[test]
#[ignore = "it takes minutes; scripts/test --slow runs it"]
fn two_guests_take_turns_at_loads_that_would_not_fit_together() -> Result<()> {
    let mut fleet = Fleet::new("")?;
    let qmp = VMS.map(|vm| fleet.daemon.ram.path().join(vm));
    let [a, b] = &qmp;
    fleet.write(&format!(
        "total-budget = '480M'\n[vm.a]\nqmp = {a:?}\n[vm.b]\nqmp = {b:?}"
    ))?;
    fleet.daemon.start()?;
    let (daemon, mut guests) = (&fleet.daemon, Vec::new());
    for ((vm, qmp), driver) in VMS.iter().zip(&qmp).zip([Driver::Module, Driver::Stock]) {
        let builder = Guest::builder().socket(&fleet.socket(vm)).ram_mib(384);
        let mut guest = builder.balloon(qmp).with_module().boot()?;
        guest.up(driver)?;
        guests.push(guest);
    }
    wait_for(daemon, "the total to be met", |now| {
        now.of("a").get("pagepress_total_budget_met") == 1.0
            && now.get("pagepress_guest_ram_bytes") < (480 * MIB) as f64
    })?;

    // In its first turn a guest fills its memory. In its second it checks all that it kept.
    let start = "guest-load --mib 280 --until /tmp/enough >/tmp/log 2>&1 &";
    let pause = "until grep -q 'round 1' /tmp/log; do sleep 0.2; done; killall -STOP guest-load";
    let finish = "touch /tmp/enough; while pidof guest-load >/dev/null; do sleep 0.2; done
        grep 'every page was right' /tmp/log";
    let rams = [guests[0].qemu.ram()?, guests[1].qemu.ram()?];
    let held = || -> Result<u64> {
        // Each may grow into what another frees between two readings.
        let read = || {
            [&rams[0], &rams[1], &daemon.state_dir]
                .map(|path| pagepress_tests::daemon::allocated(path).unwrap())
        };
        Ok(read()
            .into_iter()
            .zip(read())
            .map(|(first, second)| first.min(second))
            .sum())
    };
    for (begin, end) in [(start, pause), ("killall -CONT guest-load", finish)] {
        for (vm, guest) in VMS.iter().zip(&mut guests) {
            let (mut most, began) = (0, Instant::now());
            guest.run(begin)?;
            wait::until("the guest to have over 300 MiB", 120, || {
                sleep(Duration::from_millis(200));
                most = most.max(held().unwrap());
                let now = daemon.metrics().unwrap();
                now.of(vm).get("pagepress_guest_ram_bytes") > (300 * MIB) as f64
            })?;
            let took = began.elapsed();
            guest.run(end)?;
            let most = most.max(held()?) / MIB;
            eprintln!("{vm} had over 300 MiB after {took:.1?}, and all held at most {most} MiB");
            ensure!(most <= 504, "they held {most} MiB");
        }
    }
    guests.iter().try_for_each(Guest::check_kernel_log)
}
