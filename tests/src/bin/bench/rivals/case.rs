//! All runs of one program at one size, and the file that keeps them.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::machine::Swap;
use super::programs::{Overflow, Program};
use super::trial::{Ending, Trial};
use crate::support::stats::median_by;

/// A line of the results file.
#[derive(Deserialize, Serialize)]
struct Line {
    program: Program,
    overflow: Overflow,
    swap: Swap,
    trial: Trial,
}

/// A run beside pagepress's of the same round.
pub struct Comparison<'a> {
    pub swap: Swap,
    /// Its time as a multiple of pagepress's.
    pub ratio: f64,
    pub trial: &'a Trial,
}

pub struct Case {
    pub program: Program,
    pub overflow: Overflow,
    runs: Vec<(Swap, Trial)>,
}

impl Case {
    /// With the runs that `file` has of it.
    pub fn open(program: Program, overflow: Overflow, file: Option<&Path>) -> Result<Self> {
        let mut runs = Vec::new();
        if let Some(file) = file.filter(|file| file.exists()) {
            for (text, number) in fs::read_to_string(file)?.lines().zip(1..) {
                let line: Line = serde_json::from_str(text)
                    .with_context(|| format!("line {number} of {}", file.display()))?;
                if (line.program, line.overflow) == (program, overflow) {
                    runs.push((line.swap, line.trial));
                }
            }
        }
        Ok(Self {
            program,
            overflow,
            runs,
        })
    }

    pub fn title(&self) -> String {
        format!("{} {}", self.program.title(), self.overflow.title())
    }

    /// Fails if the program printed something else than in an earlier run.
    pub fn add(&mut self, swap: Swap, trial: Trial, file: Option<&Path>) -> Result<()> {
        let output = |trial: &Trial| match &trial.ending {
            Ending::Finished { output, .. } => Some(output.clone()),
            _ => None,
        };
        let earlier = self.runs.iter().find_map(|run| output(&run.1));
        if let Some((earlier, now)) = earlier.zip(output(&trial)) {
            ensure!(earlier == now, "{swap:?} printed {now}, and not {earlier}");
        }
        let line = Line {
            program: self.program,
            overflow: self.overflow,
            swap,
            trial,
        };
        if let Some(file) = file {
            let mut file = File::options().create(true).append(true).open(file)?;
            writeln!(file, "{}", serde_json::to_string(&line)?)?;
        }
        self.runs.push((swap, line.trial));
        Ok(())
    }

    pub fn trials(&self, swap: Swap) -> impl Iterator<Item = &Trial> {
        let runs = self.runs.iter().filter(move |run| run.0 == swap);
        runs.map(|run| &run.1)
    }

    pub fn is_too_large_for_zram(&self) -> bool {
        let middle = Trial::middle(self.trials(Swap::ZramLz4));
        middle.is_some_and(|trial| matches!(trial.ending, Ending::OutOfMemory))
    }

    /// A run that was stopped does not show it, so the size decides then.
    pub fn fits_in_zram(&self) -> bool {
        let mut trials = self.trials(Swap::ZramLz4);
        trials.any(|trial| trial.counts().is_some() || self.overflow != Overflow::Huge)
    }

    /// The round with the median ratio. Times from different rounds do not compare, as the
    /// machine's speed drifts.
    pub fn compare(&self, swap: Swap) -> Option<Comparison<'_>> {
        let rounds = self.trials(swap).zip(self.trials(Swap::Pagepress));
        let rounds = rounds.map(|(trial, ours)| Comparison {
            swap,
            ratio: trial.least_seconds() / ours.least_seconds(),
            trial,
        });
        median_by(rounds, |round| round.ratio)
    }

    /// The fastest of the kinds that are `eligible`.
    pub fn best(&self, eligible: impl Fn(Swap) -> bool) -> Option<Comparison<'_>> {
        (self.runs.iter().filter(|run| eligible(run.0)))
            .filter_map(|run| self.compare(run.0))
            .min_by(|a, b| a.ratio.total_cmp(&b.ratio))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rival_is_compared_with_its_own_rounds() {
        let mut case = Case::open(Program::Gcc, Overflow::Large, None).unwrap();
        for (swap, times) in [
            (Swap::Pagepress, &[50.0, 100.0, 200.0][..]),
            (Swap::Disk, &[60.0]),
            (Swap::Zswap, &[100.0, 50.0, 220.0]),
        ] {
            for &seconds in times {
                let trial = Trial {
                    ending: Ending::TooSlow,
                    seconds,
                    peak_mib: 0.0,
                    budgeted_peak_mib: 0.0,
                    has_spilled: false,
                };
                case.add(swap, trial, None).unwrap();
            }
        }
        assert_eq!(case.compare(Swap::Disk).unwrap().ratio, 1.2);
        let best = case.best(Swap::is_rival).unwrap();
        assert_eq!((best.swap, best.ratio), (Swap::Zswap, 1.1));
        assert!(case.compare(Swap::ZramLz4).is_none());
    }
}
