//! Real programs in a guest that is too small for them, at equal total host RAM.

mod case;
mod machine;
mod options;
mod plot;
mod programs;
mod summary;
mod trial;

use std::fs;
use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use pagepress_tests::guest::{Accel, Kernel};

use self::case::Case;
use self::machine::{RAM_MIB, Swap};
pub use self::options::Options;
use self::options::chosen;
use self::trial::Trial;
use crate::support::args::Args;
use crate::support::report;
use crate::support::steal::undisturbed;

/// A run is stopped after this many seconds.
const LONGEST: f64 = 600.0;
/// A rival is stopped, having lost, at this multiple of the time under a budget.
const LOST: f64 = 1.25;
/// The same for one that pagepress is meant to beat by far.
const LOST_BY_FAR: f64 = 2.1;
/// The same for a fixed split, of which there are four to try.
const LOST_NARROWLY: f64 = 1.05;

pub fn run(args: &Args, options: &Options) -> Result<()> {
    let rounds = args.rounds;
    let times = match Accel::detect()? {
        Accel::Kvm => "under KVM",
        Accel::Tcg => "emulated",
    };
    let method = format!(
        "Each run has a new guest with one vCPU, Linux {} and {RAM_MIB} MiB of host RAM in all. Medians of up to \
         {rounds} interleaved rounds; times are {times}.",
        Kernel::generic()?.series
    );
    report::section("Against zram, zswap and disk swap", &method);
    let mut cases = Vec::new();
    for &program in chosen(&options.program) {
        for &overflow in chosen(&options.overflow) {
            let mut case = Case::open(program, overflow, options.results.as_deref())?;
            for round in 1..=rounds as usize {
                run_round(&mut case, round, options, &args.flags)?;
            }
            cases.push(case);
        }
    }
    summary::print(&cases);
    if let Some(dir) = &args.plots {
        fs::write(dir.join("rivals.svg"), plot::draw(&cases, times))?;
    }
    Ok(())
}

fn run_round(case: &mut Case, round: usize, options: &Options, flags: &[String]) -> Result<()> {
    for &swap in chosen(&options.swap) {
        let is_wanted = match round {
            _ if is_outdone(case, swap) => false,
            1 => true,
            _ => !options.swap.is_empty() || is_worth_repeating(case, swap),
        };
        if !is_wanted || case.trials(swap).count() >= round {
            continue;
        }
        // The machine's speed drifts, so the limit goes by this round's time.
        let limit = match case.trials(Swap::Pagepress).take(round).last() {
            Some(ours) if swap.is_rival() => {
                LONGEST.min(ours.least_seconds() * patience(case, swap))
            }
            _ => LONGEST,
        };
        let (command, limit) = (
            case.program.command(case.overflow),
            Duration::from_secs_f64(limit),
        );
        let trial = undisturbed(|| Trial::run(&command, swap, limit, (options, flags)))?;
        let figures = summary::figures(&[&trial]).join(" | ");
        eprintln!("{}, {}: {figures}", case.title(), swap.title());
        case.add(swap, trial, options.results.as_deref())?;
    }
    Ok(())
}

fn patience(case: &Case, swap: Swap) -> f64 {
    match swap {
        Swap::ZramLz4 => LOST_BY_FAR,
        Swap::Disk if case.is_too_large_for_zram() => LOST_BY_FAR,
        _ if swap.fixed_mib().is_some() => LOST_NARROWLY,
        _ => LOST,
    }
}

/// Whether this is a fixed split, and one with a larger guest had pool enough.
fn is_outdone(case: &Case, swap: Swap) -> bool {
    let larger = Swap::value_variants()
        .iter()
        .filter(|other| other.fixed_mib() > swap.fixed_mib());
    let mut trials = larger.flat_map(|&other| case.trials(other));
    swap.fixed_mib().is_some() && trials.any(|trial| !trial.has_spilled)
}

/// Whether another run could change a comparison.
fn is_worth_repeating(case: &Case, swap: Swap) -> bool {
    let has_finished = case.trials(swap).any(|trial| trial.counts().is_some());
    let best_split = case.best(|swap| swap.fixed_mib().is_some());
    match swap {
        Swap::Pagepress => true,
        Swap::Cached | Swap::Stock => false,
        _ if swap.fixed_mib().is_some() => {
            has_finished && best_split.is_some_and(|best| best.swap == swap)
        }
        _ => has_finished,
    }
}
