//! What a VM costs the daemon before it holds anything much, from 10 VMs to 1,000.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use pagepress::sizing::Policy;
use pagepress_protocol::PAGE_SIZE;
use pagepress_tests::client::Queue;
use pagepress_tests::daemon::fleet::Fleet;
use pagepress_tests::guest::{Guest, Qemu};
use rustix::process::{Resource, getrlimit};

use crate::support::args::Args;
use crate::support::cpu::cpu_share;
use crate::support::report::{self, MIB};

const DESCRIPTORS: u64 = 30;
const STORED_MIB: usize = 1;
/// An idle VM is sampled every 8 s, and its monitor asked every 10.
const RHYTHM: Duration = Duration::from_secs(40);
/// A guest with a target makes up for the time that its writes took, and is then tried once.
const SETTLING: Duration = Duration::from_secs(120);

pub fn run(args: &Args) -> Result<()> {
    let method = format!(
        "One daemon, with a libblkio client for each VM that has stored {STORED_MIB} MiB of real pages and then rests."
    );
    report::section("Many VMs", &method);
    pagepress::allow_all_descriptors();
    let corpus = args.corpus()?;
    let mut rows = Vec::new();
    for &count in &args.vms {
        if getrlimit(Resource::Nofile)
            .current
            .is_some_and(|limit| limit < DESCRIPTORS * count)
        {
            println!("\n{count} VMs are left out: they need a higher limit on open files.");
            continue;
        }
        let names: Vec<_> = (0..count).map(|index| format!("vm{index}")).collect();
        let (mut fleet, _qemus) = start(&names, args.monitors)?;
        let mut queues = names
            .iter()
            .map(|name| fleet.connect(name))
            .collect::<Result<Vec<_>>>()?;
        for (queue, pages) in queues
            .iter_mut()
            .zip(corpus.chunks_exact(STORED_MIB << 20).cycle())
        {
            queue.write(0, pages)?;
        }
        sleep(if args.monitors { SETTLING } else { RHYTHM });
        let (pid, daemon) = (fleet.daemon.pid()?, &mut fleet.daemon);
        let idle = cpu_share(pid, RHYTHM)?;
        let entries = |folder: &str| {
            fs::read_dir(format!("/proc/{pid}/{folder}")).map(|all| all.count() as f64)
        };
        let (private, threads, descriptors) = (
            daemon.private_bytes()? as f64 / MIB,
            entries("task")?,
            entries("fd")?,
        );
        let one_busy = beside_writes(&mut queues[0], &corpus[..PAGE_SIZE], pid)?;
        let began = Instant::now();
        let page = daemon.metrics()?.0;
        let scrape = began.elapsed().as_secs_f64();
        let series = page.lines().filter(|line| !line.starts_with('#')).count() as f64;
        daemon.kill();
        let began = Instant::now();
        daemon.start()?;
        let restart = began.elapsed().as_secs_f64();
        let mut row = report::row(
            &count.to_string(),
            &[
                private,
                threads,
                descriptors,
                series,
                scrape * 1e3,
                restart * 1e3,
            ],
            0,
        );
        row.splice(
            2..2,
            [idle, one_busy].map(|cpu| format!("{:.1}", cpu * 100.0)),
        );
        rows.push(row);
    }
    report::table(
        &[
            "VMs",
            "The daemon's own RAM, MiB",
            "Idle CPU, % of a core",
            "With one VM awake",
            "Threads",
            "Descriptors",
            "Series",
            "Scrape, ms",
            "Restart, ms",
        ],
        rows,
    );
    Ok(())
}

/// The daemon's share of a core while one VM writes just enough to keep the policy at its full pace.
fn beside_writes(queue: &mut Queue, page: &[u8], pid: u32) -> Result<f64> {
    std::thread::scope(|scope| {
        let share = scope.spawn(|| cpu_share(pid, RHYTHM / 2));
        while !share.is_finished() {
            queue.write(0, page)?;
            sleep(Policy::INTERVAL);
        }
        share.join().expect("reading a clock does not panic")
    })
}

fn start(names: &[String], with_monitors: bool) -> Result<(Fleet, Vec<Qemu>)> {
    let (mut fleet, mut qemus) = (Fleet::new("")?, Vec::new());
    // Packing is work that each page needs once, however long its VM then rests.
    let mut config =
        "budget = '25%'\n[defaults]\nthreads = 2\nrecompress-after = 'never'\n".to_owned();
    if with_monitors {
        config.insert_str(0, "total-budget = '1T'\n");
    }
    for name in names {
        config += &format!("[vm.{name}]\n");
        if with_monitors {
            let qmp = fleet.daemon.ram.path().join(name);
            config += &format!("slowdown = '1%'\nqmp = {qmp:?}\n");
            let mut qemu = Guest::builder().balloon(&qmp).launch_empty()?;
            qemu.connect_qmp()?;
            qemus.push(qemu);
        }
    }
    fleet.write(&config)?;
    fleet.daemon.start()?;
    Ok((fleet, qemus))
}
