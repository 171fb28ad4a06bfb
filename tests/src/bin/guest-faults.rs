//! Times swap-out and major faults, inside a guest and in a cgroup of its own.

use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{fs, hint};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use pagepress_protocol::PAGE_SIZE;

/// One is over too soon to time well.
const SWAP_OUTS: usize = 5;

/// Copies a file of pages into memory, has the kernel swap them all out, then
/// touches them in random order. Prints the figures as JSON.
#[derive(Parser)]
struct Args {
    pages: PathBuf,
    /// A version 2 cgroup with the memory controller
    cgroup: PathBuf,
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

    fn charged(&self) -> Result<usize> {
        Ok(fs::read_to_string(self.cgroup.join("memory.current"))?
            .trim()
            .parse()?)
    }
}

fn main() -> Result<()> {
    let args = Args::parse();
    let len = fs::metadata(&args.pages)?.len() as usize;
    let mut order: Vec<_> = (0..len / PAGE_SIZE).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    fs::write(args.cgroup.join("cgroup.procs"), "0")?;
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
    ensure!(
        memory == fs::read(&args.pages)?,
        "the pages came back wrong"
    );
    println!(
        "{}",
        serde_json::json!({ "swap_out_mib_s": swap_out, "faults": faults, "fault_us": micros / faults as f64 })
    );
    Ok(())
}
