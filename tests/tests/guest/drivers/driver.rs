//! Swapping through `pagepress.ko`, on every test kernel.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::{Builder, Driver, Guest, Kernel};
use pagepress_tests::host::wait;
use serde_json::json;

use crate::support::{Load, await_swapping, check_healthy, guest_on};

fn counter(guest: &mut Guest, name: &str) -> Result<u64> {
    Ok(guest
        .run(&format!("cat /sys/block/pagepress0/pagepress/{name}"))?
        .parse()?)
}

fn guest(daemon: &Daemon, kernel: &Kernel) -> Builder {
    guest_on(daemon).kernel(kernel).vcpus(2).with_module()
}

/// Keeps all that reclaims on one vCPU. Since Linux 6.4, MGLRU finds nothing to scan while another
/// vCPU is in the middle of ageing, and kills a process if the host holds that one up for long.
fn reclaim_on(guest: &mut Guest, vcpu: usize) -> Result<()> {
    let mask = 1 << vcpu;
    guest.run(&format!(
        "kernel=$(pidof kswapd0 khugepaged); for pid in 1 $kernel; do taskset -p {mask} $pid; done"
    ))?;
    Ok(())
}

/// Runs loads of twice the guest's RAM; after each, the host must let go of the pages.
fn swaps_at_twice_its_ram(kernel: &Kernel) -> Result<()> {
    let daemon = Daemon::spawn(&["--pool-max", "48M"])?;
    // The files of a tmpfs root would be swapped out too, and rightly stay.
    let mut guest = guest(&daemon, kernel)
        .kernel_args("rootfstype=ramfs")
        .ram_mib(160)
        .program("stress-ng")
        .boot()?;
    guest.up(Driver::Module)?;
    // Huge pages come first, while the guest's memory is not yet fragmented.
    let mut whole_before = "0".to_owned();
    for huge_pages in ["always", "never"] {
        guest.run(&format!(
            "echo {huge_pages} >/sys/kernel/mm/transparent_hugepage/enabled"
        ))?;
        // It checks only after a whole pass of writes, which is 80 operations for each worker.
        let stress = "stress-ng --vm 2 --vm-bytes 320M --vm-method rand-sum --vm-madvise normal --vm-keep --vm-ops 162 --verify --oomable";
        let loads = ["guest-load --mib 320 --threads 2 --forks 1", stress];
        for (vcpu, load) in loads.into_iter().enumerate() {
            reclaim_on(&mut guest, vcpu)?;
            let faults = || {
                daemon
                    .metrics()
                    .map(|now| now.get("pagepress_faults_total"))
            };
            let before = faults()?;
            let peak = guest.run_to_peak(load, &daemon)?;
            assert!(faults()? - before > 40_000.0, "{load} read too little back");
            assert!(peak > 40_000.0, "{load} swapped out only {peak} pages");
            wait::until("the host to hold under 5% of its peak", 30, || {
                daemon
                    .metrics()
                    .is_ok_and(|now| now.get("pagepress_stored_pages") < peak / 20.0)
            })?;
        }
        let whole = guest.run("awk '$1 == \"thp_swpout\" { print $2 }' /proc/vmstat")?;
        assert_eq!(
            whole != whole_before,
            huge_pages == "always",
            "{whole} huge pages were swapped out whole"
        );
        whole_before = whole;
    }
    for path in [
        "polled_requests",
        "urgent_reads",
        "readahead_pages",
        "released_pages",
    ] {
        assert!(counter(&mut guest, path)? > 0, "no {path}");
    }
    assert_eq!(counter(&mut guest, "failed_requests")?, 0);

    let metrics = daemon.metrics()?;
    assert!(metrics.labelled("pagepress_faults_total", "tier", "spill") > 0.0);
    assert!(metrics.labelled("pagepress_queue_requests_total", "queue", "1") > 0.0);
    assert!(metrics.get("pagepress_guest_major_faults_total") > 10_000.0);
    assert!(metrics.get("pagepress_guest_read_wait_seconds_total") > 0.1);
    let [anon, all] =
        ["anon", "total"].map(|of| metrics.get(&format!("pagepress_guest_{of}_bytes")));
    assert!(anon > 0.0 && anon < all, "{anon} of {all}");
    let total: f64 = guest
        .run("awk '$1 == \"MemTotal:\" { print $2 }' /proc/meminfo")?
        .parse()?;
    assert_eq!(metrics.get("pagepress_guest_total_bytes"), total * 1024.0);
    check_healthy(&guest, &daemon)
}

#[test]
#[ignore = "it takes minutes; scripts/test --slow runs it"]
fn the_oldest_kernel_swaps_at_twice_its_ram_with_and_without_huge_pages() -> Result<()> {
    swaps_at_twice_its_ram(&Kernel::oldest()?)
}

#[test]
#[ignore = "it takes minutes; scripts/test --slow runs it"]
fn the_newest_kernel_swaps_at_twice_its_ram_with_and_without_huge_pages() -> Result<()> {
    swaps_at_twice_its_ram(&Kernel::newest()?)
}

#[test]
fn no_late_free_destroys_a_page_in_a_reused_slot() -> Result<()> {
    for kernel in Kernel::all()? {
        // Swap is so small that each freed slot is taken again at once.
        let daemon = Daemon::spawn(&["--size", "16M"])?;
        let mut guest = guest(&daemon, &kernel)
            .parallel_vcpus(2)
            .stock_kernel_settings()
            .boot()?;
        guest.up(Driver::Module)?;
        let cgroup = guest.cgroup()?;
        // How soon the races come depends on the host's load.
        let mut unseen = vec!["freed_pages", "cancelled_frees", "delayed_writes"];
        for _ in 0..10 {
            guest.run(&format!(
                "echo 4M >{cgroup}/memory.high; echo 0 >{cgroup}/cgroup.procs
                 guest-load --mib 12 --threads 2 --forks 1 --rounds 10 --seconds 8"
            ))?;
            unseen.retain(|race| counter(&mut guest, race).unwrap() == 0);
            if unseen.is_empty() {
                break;
            }
        }
        assert!(
            unseen.is_empty(),
            "no {unseen:?} on Linux {}",
            kernel.series
        );
        // Only guests with the stock settings track stalls.
        assert!(
            daemon
                .metrics()?
                .get("pagepress_guest_memory_stall_seconds_total")
                > 0.1
        );
        check_healthy(&guest, &daemon)?;
    }
    Ok(())
}

/// The CPU time that a process has had, in clock ticks of 10 ms.
fn ticks(pid: u32) -> Result<u64> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
    let fields = stat.rsplit(')').next().unwrap().split_whitespace();
    Ok(fields
        .skip(11)
        .take(2)
        .map(|field| field.parse::<u64>().unwrap())
        .sum())
}

#[test]
#[ignore = "it can take a minute or more; scripts/test --slow runs it"]
fn the_guest_sleeps_while_paused_or_without_a_back_end_and_then_goes_on() -> Result<()> {
    for kernel in Kernel::all()? {
        let mut daemon = Daemon::spawn(&["--pool-max", "8M"])?;
        let mut guest = guest(&daemon, &kernel).boot()?;
        reclaim_on(&mut guest, 1)?;
        let load = Load::start(&mut guest, Driver::Module)?;
        for _ in 0..3 {
            await_swapping(&daemon)?;
            guest.qmp.execute("stop", json!({}))?;
            guest.qmp.execute("cont", json!({}))?;
        }
        await_swapping(&daemon)?;
        daemon.kill();
        // A vCPU that spins takes all the CPU that it can get, in every second.
        wait::until("the guest to go idle", 60, || {
            let before = ticks(guest.qemu.pid()).unwrap();
            sleep(Duration::from_secs(2));
            ticks(guest.qemu.pid()).unwrap() - before < 20
        })?;
        daemon.start()?;
        await_swapping(&daemon)?;
        load.finish(&mut guest)?;
        check_healthy(&guest, &daemon)?;
    }
    Ok(())
}
