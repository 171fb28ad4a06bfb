//! One timed round on one back end, and the figures that it gives.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use pagepress_protocol::PAGE_SIZE;
use pagepress_tests::daemon::Daemon;

use super::args::Args;
use super::cpu::cpu_time;
use super::loads::{Client, Wait};
use super::report::MIB;
use super::stats::{median, quantile};

#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Figure {
    Fault,
    FaultP99,
    PolledFault,
    Store,
    Load,
    StoreCpu,
    LoadCpu,
}

impl Figure {
    pub const ALL: [Self; 7] = [
        Self::Fault,
        Self::FaultP99,
        Self::PolledFault,
        Self::Store,
        Self::Load,
        Self::StoreCpu,
        Self::LoadCpu,
    ];

    pub fn title(self) -> &'static str {
        match self {
            Self::Fault => "Median fault, µs",
            Self::FaultP99 => "p99 fault, µs",
            Self::PolledFault => "Median fault, polling client, µs",
            Self::Store => "Store, MiB/s",
            Self::Load => "Load, MiB/s",
            Self::StoreCpu => "CPU to store a page, µs",
            Self::LoadCpu => "CPU to load a page, µs",
        }
    }

    pub fn more_is_better(self) -> bool {
        matches!(self, Self::Store | Self::Load)
    }
}

/// By [`Figure`].
pub type Sample = [f64; Figure::ALL.len()];

/// Within a round, every back end gets the same requests in the same order.
pub fn measure(args: &Args, socket: &Path, pid: u32, corpus: &[u8], round: u32) -> Result<Sample> {
    let (seed, count) = (u64::from(round) * 3, args.faults as usize);
    let cpu = || {
        Ok::<_, anyhow::Error>(
            cpu_time(pid)?.as_secs_f64() * 1e6 / (corpus.len() / PAGE_SIZE) as f64,
        )
    };
    let mut client = Client::connect(socket, Wait::Sleep, corpus)?;
    let (before, store, after) = (cpu()?, client.store()?, cpu()?);
    let store_cpu = after - before;
    let faults = client.faults(seed, count)?;
    let (before, load, after) = (cpu()?, client.load(seed + 1)?, cpu()?);
    // A back end serves one connection at a time.
    drop(client);
    let polled = Client::connect(socket, Wait::Poll, corpus)?.faults(seed + 2, count)?;
    let mib = corpus.len() as f64 / MIB;
    Ok(Figure::ALL.map(|figure| match figure {
        Figure::Fault => median(&faults),
        Figure::FaultP99 => quantile(&faults, 0.99),
        Figure::PolledFault => median(&polled),
        Figure::Store => mib / store.as_secs_f64(),
        Figure::Load => mib / load.as_secs_f64(),
        Figure::StoreCpu => store_cpu,
        Figure::LoadCpu => after - before,
    }))
}

/// The same, on a new daemon that has room for the corpus.
pub fn measure_daemon(args: &Args, daemon: &Daemon, corpus: &[u8], round: u32) -> Result<Sample> {
    let sample = measure(args, &daemon.socket, daemon.pid()?, corpus, round)
        .with_context(|| format!("pagepress, which logged:\n{}", daemon.log()))?;
    let spilled = daemon
        .metrics()?
        .labelled("pagepress_tier_pages", "tier", "spill");
    ensure!(
        spilled == 0.0 || args.sets("--pool-max"),
        "{spilled} pages were spilled from a pool with room for all"
    );
    Ok(sample)
}
