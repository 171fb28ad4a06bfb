//! A memory load that checks itself, to run inside a guest.

mod memory;
mod page;

use std::io;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::thread;
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::Parser;
use pagepress_protocol::PAGE_SIZE;
use rustix::process::{WaitOptions, wait};

use memory::Memory;
use page::Contents;

/// Fills memory, then in each round checks every page and rewrites half of
/// them, and at last checks them all again. Fails on any wrong page.
#[derive(Parser)]
struct Args {
    /// Memory to use, over all processes and threads
    #[arg(long)]
    mib: usize,
    /// Threads in each process
    #[arg(long, default_value = "1")]
    threads: NonZeroUsize,
    /// Children to fork once memory is filled; each goes on to rewrite its own copy
    #[arg(long, default_value_t = 0)]
    forks: usize,
    /// Run at least this many rounds
    #[arg(long, default_value_t = 1)]
    rounds: u32,
    /// Start new rounds for at least this long
    #[arg(long, default_value_t = 0)]
    seconds: u64,
    /// Start new rounds until this file exists
    #[arg(long)]
    until: Option<PathBuf>,
    /// In a round, take as many pages at random as there are, and rewrite each
    #[arg(long)]
    random: bool,
    #[arg(long, default_value = "heap")]
    contents: Contents,
    #[arg(long, default_value_t = 0)]
    seed: u64,
}

fn main() -> Result<()> {
    let args = Args::parse();
    let threads = args.threads.get();
    let pages = (args.mib << 20) / PAGE_SIZE / (args.forks + 1) / threads;
    let mut memories = in_parallel(0..threads, |thread| {
        Ok(Memory::new(
            args.contents,
            args.seed,
            thread * pages..(thread + 1) * pages,
        ))
    })?;
    println!("filled");

    let process = fork(args.forks)?;
    let start = Instant::now();
    let mut round = 0;
    while round < args.rounds
        || start.elapsed().as_secs() < args.seconds
        || args.until.as_ref().is_some_and(|file| !file.exists())
    {
        round += 1;
        let generation = (process as u64) << 32 | u64::from(round);
        in_parallel(&mut memories, |memory| match args.random {
            true => memory.scatter(generation),
            false => memory.pass(Some(generation)),
        })?;
        if process == 0 {
            println!("round {round}");
        }
    }
    in_parallel(&mut memories, |memory| memory.pass(None))?;

    if process == 0 {
        for _ in 0..args.forks {
            let status = wait(WaitOptions::empty())?.map(|(_, status)| status);
            let code = status.and_then(|status| status.exit_status());
            ensure!(code == Some(0), "a child ended with {status:?}");
        }
        println!("every page was right");
    }
    Ok(())
}

/// Returns 0 in the parent, and 1 to `children` in the children.
fn fork(children: usize) -> io::Result<usize> {
    for child in 1..=children {
        // SAFETY: every other thread has been joined, so no lock is held at the fork.
        match unsafe { libc::fork() } {
            -1 => return Err(io::Error::last_os_error()),
            0 => return Ok(child),
            _ => {}
        }
    }
    Ok(0)
}

/// Runs `work` on each item in a thread of its own, and joins them all.
fn in_parallel<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    thread::scope(|scope| {
        let work = &work;
        let spawn = |item| scope.spawn(move || work(item));
        let threads: Vec<_> = items.into_iter().map(spawn).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().expect("no thread panics"))
            .collect()
    })
}
