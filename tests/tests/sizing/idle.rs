//! What many VMs cost one daemon, and each other.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::daemon::faulty_disk::{Call, FaultyDisk};
use pagepress_tests::daemon::fleet::Fleet;
use pagepress_tests::host::wait;
use pagepress_tests::verify::steps::{
    MIB, alike, halving, metric, verify, wait_until_deep, wait_until_empty, with_client,
};

/// How often each thread but the first has gone to sleep.
fn sleeps(daemon: &Daemon) -> Vec<String> {
    let pid = daemon.pid().unwrap();
    let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
    let others = threads.filter(|thread| thread.file_name() != *pid.to_string());
    let statuses =
        others.filter_map(|thread| fs::read_to_string(thread.path().join("status")).ok());
    let count = |status: String| {
        Some(
            status
                .lines()
                .find(|line| line.starts_with("voluntary"))?
                .to_owned(),
        )
    };
    statuses.filter_map(count).collect()
}

fn await_sleep(daemon: &Daemon) -> Result<()> {
    wait::until("two seconds without a wake-up", 120, || {
        let before = sleeps(daemon);
        sleep(Duration::from_secs(2));
        sleeps(daemon) == before
    })
}

#[test]
fn an_idle_vm_has_one_thread_which_never_wakes() -> Result<()> {
    const VMS: usize = 24;
    let tables: String = (0..VMS).map(|vm| format!("[vm.{vm}]\n")).collect();
    let fleet = Fleet::spawn(&format!("[defaults]\nthreads = 4\n{tables}"))?;
    let (data, mut queues) = (halving(1, MIB), Vec::new());
    for vm in 0..VMS {
        queues.push(fleet.connect(&vm.to_string())?);
        queues[vm].write(0, &data)?;
    }
    await_sleep(&fleet.daemon)?;
    // The three are a keeper, a packer and a spiller.
    assert_eq!(sleeps(&fleet.daemon).len(), VMS + 3);
    queues
        .iter_mut()
        .try_for_each(|queue| verify(queue, 0, &data))
}

#[test]
fn a_store_that_sleeps_still_packs_on_time_and_gives_back_what_is_freed() -> Result<()> {
    let (daemon, mut queue) = with_client(&["--recompress-after", "4s", "--deep-after", "10s"])?;
    let data = alike(512);
    queue.write(0, &data)?;
    wait_until_deep(&daemon, 256)?;
    await_sleep(&daemon)?;
    assert!(metric(&daemon, "pagepress_zones")? > 0);
    queue.discard(0, data.len() as u64)?;
    wait_until_empty(&daemon)
}

#[test]
fn a_disk_that_hangs_stalls_no_other_vm() -> Result<()> {
    let mut fleet = Fleet::new("[defaults]\npool-max = '2M'\n[vm.hung]\n[vm.well]")?;
    let spill = fleet.daemon.spill.join("hung.spill");
    let disk = FaultyDisk::install_under(&mut fleet.daemon, &spill)?;
    fleet.daemon.start()?;
    disk.hold(Call::Write, u32::MAX);
    let (mut hung, mut well, data) = (
        fleet.connect("hung")?,
        fleet.connect("well")?,
        halving(1, 16 * MIB),
    );
    std::thread::scope(|scope| {
        // In the end its writes are refused.
        scope.spawn(|| drop(hung.write(0, &data)));
        disk.wait_until_held(Call::Write, 1)?;
        well.write(0, &data)?;
        assert_eq!(disk.held(Call::Write), 1);
        disk.heal(Call::Write);
        verify(&mut well, 0, &data)
    })
}
