//! A guest with a slowdown target, and no budget.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::{Driver, Guest};
use pagepress_tests::host::wait;
use pagepress_tests::verify::steps::{MIB, metric};

use crate::support::{check_healthy, guest_on};

/// Its swap is not on yet.
fn boot_with_target() -> Result<(Daemon, Guest)> {
    let mut daemon = Daemon::new(&["--slowdown", "1%"])?;
    let qmp = daemon.set_monitor("--qmp", "qmp");
    daemon.start()?;
    let builder = guest_on(&daemon).ram_mib(256).balloon(&qmp).with_module();
    let guest = builder.stock_kernel_settings().boot()?;
    Ok((daemon, guest))
}

fn is_squeezed_and_wakes(driver: Driver) -> Result<()> {
    let (daemon, mut guest) = boot_with_target()?;
    guest.run(
        "mkfifo /tmp/cold; guest-load --mib 100 --until /tmp/enough >/tmp/cold &
         exec 3</tmp/cold; read filled <&3; kill -STOP $!; cat <&3 >/tmp/log &
         guest-load --mib 70",
    )?;
    let at_first = guest.qemu.resident_bytes()?;
    assert!(at_first > 210 * MIB, "{at_first}");
    guest.up(driver)?;
    let cost = || guest.qemu.resident_bytes().unwrap() + daemon.ram_bytes().unwrap();
    wait::until("the guest to give up what it does not use", 200, || {
        sleep(Duration::from_millis(200));
        cost() < 128 * MIB
    })
    .with_context(|| daemon.metrics().unwrap().brief())?;
    let saved = |how| {
        daemon
            .metrics()
            .unwrap()
            .labelled("pagepress_saved_bytes", "how", how) as u64
    };
    assert!(saved("returned") > 60 * MIB && saved("compressed") > 25 * MIB);
    if driver == Driver::Module {
        let reclaimed: u64 = guest
            .run("cat /sys/block/pagepress0/pagepress/reclaimed_pages")?
            .parse()?;
        assert!(reclaimed << 12 > 25 * MIB, "{reclaimed} pages");
    }

    let began = Instant::now();
    let job = guest.spawn("guest-load --mib 140")?;
    wait::until("the guest to have all its RAM", 60, || {
        metric(&daemon, "pagepress_guest_ram_bytes").unwrap() == 256 * MIB
    })?;
    eprintln!("{driver:?}: it had its RAM after {:?}", began.elapsed());
    guest.wait(job)?;
    guest.run(
        "touch /tmp/enough; killall -CONT guest-load
         while pidof guest-load >/dev/null; do sleep 0.2; done; sleep 0.2; grep 'every page was right' /tmp/log",
    )?;
    check_healthy(&guest, &daemon)
}

#[test]
#[ignore = "it can take a minute or more; scripts/test --slow runs it"]
fn an_idle_guest_gives_up_half_its_ram_and_has_it_back_when_it_wakes_on_our_driver() -> Result<()> {
    is_squeezed_and_wakes(Driver::Module)
}

#[test]
#[ignore = "the same as with the module; scripts/test --slow runs it"]
fn an_idle_guest_gives_up_half_its_ram_and_has_it_back_when_it_wakes_on_the_stock_driver()
-> Result<()> {
    is_squeezed_and_wakes(Driver::Stock)
}

#[test]
#[ignore = "it keeps a guest busy for minutes; scripts/test --slow runs it"]
fn a_guest_whose_memory_is_all_hot_keeps_it_on_either_driver() -> Result<()> {
    for driver in [Driver::Module, Driver::Stock] {
        let (daemon, mut guest) = boot_with_target()?;
        guest.run(
            "guest-load --mib 150 --until /tmp/enough >/tmp/log &
             until grep -q filled /tmp/log; do sleep 0.2; done",
        )?;
        guest.up(driver)?;
        let (began, mut least) = (Instant::now(), u64::MAX);
        while began.elapsed().as_secs() < 90 {
            sleep(Duration::from_millis(500));
            least = least.min(metric(&daemon, "pagepress_guest_ram_bytes")?);
        }
        // A round of the load touches 38,400 pages.
        let faults = metric(&daemon, "pagepress_faults_total")?;
        eprintln!("{driver:?}: at least {} MiB, {faults} faults", least / MIB);
        assert!(least < 256 * MIB, "its free memory was not taken");
        assert!(faults < 10_000, "{faults} faults");
        guest.run(
            "touch /tmp/enough; until grep 'every page was right' /tmp/log; do sleep 0.2; done",
        )?;
        check_healthy(&guest, &daemon)?;
    }
    Ok(())
}
