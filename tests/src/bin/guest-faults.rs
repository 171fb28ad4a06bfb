//! Times swap-out and major faults, inside a guest and in a cgroup of its own.

use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{fs, hint, io, thread};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use pagepress_protocol::PAGE_SIZE;

/// One is over too soon to time well.
const SWAP_OUTS: usize = 5;
/// Leaves most of the vCPU to other tasks.
const PAUSE: Duration = Duration::from_millis(1);

/// Copies a file of pages into memory, has the kernel swap them all out, then
/// touches them in random order. Prints the figures as JSON.
#[derive(Parser)]
struct Args {
    pages: PathBuf,
    /// A version 2 cgroup with the memory controller
    cgroup: PathBuf,
    /// Wake as a real-time task for each fault, and print only their median and p99, in µs
    #[arg(long)]
    one_by_one: bool,
}

impl Args {
    fn stat(&self, name: &str) -> Result<usize> {
        let stats = fs::read_to_string(self.cgroup.join("memory.stat"))?;
        let value = stats
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        Ok(value
            .with_context(|| format!("no {name} in memory.stat"))?
            .parse()?)
    }

    /// Swaps out nearly all of `len` bytes; returns how many. A page counts once its RAM is free.
    fn swap_out(&self, len: usize) -> Result<usize> {
        let (before, start) = (self.charged()?, Instant::now());
        let mut left = before;
        while left > len / 32 {
            ensure!(
                start.elapsed() < Duration::from_secs(120),
                "{left} bytes stay in RAM"
            );
            // This fails whenever it frees less than it was asked to.
            let _ = fs::write(
                self.cgroup.join("memory.reclaim"),
                (left - len / 64).to_string(),
            );
            left = self.charged()?;
        }
        Ok(before - left)
    }

    fn check(&self, memory: &[u8]) -> Result<()> {
        ensure!(
            memory == fs::read(&self.pages)?,
            "the pages came back wrong"
        );
        Ok(())
    }

    fn charged(&self) -> Result<usize> {
        Ok(fs::read_to_string(self.cgroup.join("memory.current"))?
            .trim()
            .parse()?)
    }
}

/// The median and the 99th percentile, in microseconds.
fn time_each(memory: &[u8], order: Vec<usize>) -> Result<[f64; 2]> {
    let priority = libc::sched_param { sched_priority: 1 };
    // SAFETY: the pointer is to a `sched_param`, which outlives the call.
    let status = unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &priority) };
    ensure!(status == 0, io::Error::last_os_error());
    let mut times = Vec::with_capacity(order.len());
    for page in order {
        thread::sleep(PAUSE);
        let start = Instant::now();
        hint::black_box(memory[page * PAGE_SIZE]);
        times.push(start.elapsed());
    }
    times.sort();
    Ok([50, 99].map(|percent| times[times.len() * percent / 100].as_secs_f64() * 1e6))
}

fn main() -> Result<()> {
    let args = Args::parse();
    let len = fs::metadata(&args.pages)?.len() as usize;
    let mut order: Vec<_> = (0..len / PAGE_SIZE).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    fs::write(args.cgroup.join("cgroup.procs"), "0")?;
    if args.one_by_one {
        let memory = fs::read(&args.pages)?;
        args.swap_out(len)?;
        println!("{:?}", time_each(&memory, order)?);
        return args.check(&memory);
    }
    let (mut memory, mut bytes, mut time) = (Vec::new(), 0, Duration::ZERO);
    for _ in 0..SWAP_OUTS {
        drop(memory);
        memory = fs::read(&args.pages)?;
        let start = Instant::now();
        bytes += args.swap_out(len)?;
        time += start.elapsed();
    }
    let swap_out = bytes as f64 / (1 << 20) as f64 / time.as_secs_f64();

    let before = args.stat("pgmajfault")?;
    let start = Instant::now();
    for page in order {
        hint::black_box(memory[page * PAGE_SIZE]);
    }
    let micros = start.elapsed().as_secs_f64() * 1e6;
    let faults = args.stat("pgmajfault")? - before;
    args.check(&memory)?;
    println!(
        "{}",
        serde_json::json!({ "swap_out_mib_s": swap_out, "faults": faults, "fault_us": micros / faults as f64 })
    );
    Ok(())
}
