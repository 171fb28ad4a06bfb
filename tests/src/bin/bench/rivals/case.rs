//! All runs of one program at one size, and the file that keeps them.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::machine::Swap;
use super::programs::{Overflow, Program};
use super::trial::{Ending, Trial};

/// A line of the results file.
#[derive(Deserialize, Serialize)]
struct Line {
    program: Program,
    overflow: Overflow,
    swap: Swap,
    trial: Trial,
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

    /// The median time.
    pub fn seconds(&self, swap: Swap) -> Option<f64> {
        Trial::middle(self.trials(swap)).map(Trial::least_seconds)
    }

    pub fn is_too_large_for_zram(&self) -> bool {
        self.seconds(Swap::ZramLz4) == Some(f64::INFINITY)
    }

    /// A run that was stopped does not show it, so the size decides then.
    pub fn fits_in_zram(&self) -> bool {
        let mut trials = self.trials(Swap::ZramLz4);
        trials.any(|trial| trial.counts().is_some() || self.overflow != Overflow::Huge)
    }

    /// The fastest of the kinds that are `eligible`, and its time.
    pub fn best(&self, eligible: impl Fn(Swap) -> bool) -> Option<(Swap, f64)> {
        (self.runs.iter().filter(|run| eligible(run.0)))
            .filter_map(|run| Some((run.0, self.seconds(run.0)?)))
            .min_by(|a, b| a.1.total_cmp(&b.1))
    }
}
