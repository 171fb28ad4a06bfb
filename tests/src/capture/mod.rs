//! Pages from the heaps of real programs, as input for tests and benchmarks.
//!
//! A program is run once and its pages are kept in the cache folder. The
//! workloads are seeded, but addresses and hash seeds are the system's, so two
//! captures are alike and not identical.

mod disk;
mod inputs;
mod process;
mod programs;
mod swapped;

use std::fs;
use std::io::Write;

use anyhow::{Context, Result, ensure};
use pagepress_protocol::PAGE_SIZE;
use tempfile::NamedTempFile;

pub use disk::text_disk;
pub use inputs::orders;
pub use programs::Program;

use crate::host::cache;

/// A smaller capture means that the workload did not run as meant.
const LEAST_BYTES: usize = 32 << 20;

/// Linux reclaims 32 pages of one owner at a time (`SWAP_CLUSTER_MAX`).
const RUN_BYTES: usize = 32 * PAGE_SIZE;

/// One program's pages, end to end in address order, with none same-filled.
pub fn pages(program: Program) -> Result<Vec<u8>> {
    cached(program.name(), || capture(program))
}

/// What a real guest swapped out while it ran forked workers.
pub fn swapped() -> Result<Vec<u8>> {
    cached("swapped", swapped::capture)
}

/// `mib` MiB of whole heaps, one after another, for when equal shares would run out.
pub fn everything(mib: usize) -> Result<Vec<u8>> {
    let mut all = Vec::new();
    for program in Program::HELD_OUT
        .into_iter()
        .chain(Program::TUNED_ON.into_iter().rev())
    {
        all.extend(pages(program)?);
    }
    ensure!(
        all.len() >= mib << 20,
        "the captures come to only {} MiB",
        all.len() >> 20
    );
    all.truncate(mib << 20);
    Ok(all)
}

fn cached(name: &str, capture: impl FnOnce() -> Result<Vec<u8>>) -> Result<Vec<u8>> {
    let dir = cache::dir()?.join("pages");
    let path = dir.join(format!("{name}.pages"));
    if let Ok(pages) = fs::read(&path)
        && pages.len() >= LEAST_BYTES
        && pages.len().is_multiple_of(PAGE_SIZE)
    {
        return Ok(pages);
    }
    eprintln!("capturing the pages of {name}");
    let pages = capture().with_context(|| format!("cannot capture {name}"))?;
    fs::create_dir_all(&dir).with_context(|| format!("cannot create {}", dir.display()))?;
    // Renamed into place, so that nobody reads half a capture.
    let mut file = NamedTempFile::new_in(&dir)?;
    file.write_all(&pages)?;
    file.persist(&path)?;
    Ok(pages)
}

/// `mib` MiB of pages from the six programs, as [`mix`] arranges them.
pub fn mixed(mib: usize) -> Result<Vec<u8>> {
    mix(&Program::TUNED_ON, mib)
}

/// `mib` MiB of pages in equal shares. The programs take turns, each giving a
/// run of neighbouring pages. No captured page is used twice.
pub fn mix(programs: &[Program], mib: usize) -> Result<Vec<u8>> {
    interleave(programs.iter().copied().map(pages), (mib << 20) / RUN_BYTES)
}

/// Takes each heap's runs at even steps, so that all its parts are represented.
/// Holds one heap at a time.
fn interleave(
    heaps: impl ExactSizeIterator<Item = Result<Vec<u8>>>,
    runs: usize,
) -> Result<Vec<u8>> {
    let turns = heaps.len();
    ensure!(turns > 0, "no program to take pages from");
    let share = runs.div_ceil(turns);
    let mut mixed = vec![[0; RUN_BYTES]; runs];
    for (turn, heap) in heaps.enumerate() {
        let heap = heap?;
        let (source, _) = heap.as_chunks();
        ensure!(
            source.len() >= share,
            "a capture is too small for a share of {} KiB",
            share * RUN_BYTES / 1024
        );
        for (step, run) in mixed.iter_mut().skip(turn).step_by(turns).enumerate() {
            *run = source[step * source.len() / share];
        }
    }
    Ok(mixed.into_flattened())
}

fn capture(program: Program) -> Result<Vec<u8>> {
    let dir = tempfile::tempdir()?;
    let command = program.prepare(dir.path(), 1)?;
    let pages = process::Stopped::after(command, program.cue())?.pages()?;
    ensure!(
        pages.len() >= LEAST_BYTES,
        "its heap held only {} KiB",
        pages.len() / 1024
    );
    Ok(pages)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn heap(runs: std::ops::Range<u8>) -> Result<Vec<u8>> {
        Ok(runs.flat_map(|run| vec![run; RUN_BYTES]).collect())
    }

    #[test]
    fn heaps_take_turns_and_are_sampled_from_end_to_end() {
        let mixed = interleave([0..3, 10..19].into_iter().map(heap), 6).unwrap();
        let runs: Vec<_> = mixed.iter().copied().step_by(RUN_BYTES).collect();
        assert_eq!(runs, [0, 10, 1, 13, 2, 16]);
    }

    #[test]
    fn a_small_heap_is_refused_rather_than_repeated() {
        assert!(interleave([0..2, 10..19].into_iter().map(heap), 6).is_err());
    }
}
