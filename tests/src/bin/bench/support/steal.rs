//! Repeating a round during which this machine's own host took its cores away.

use std::fs;

use anyhow::{Context, Result};

/// The share of all CPU time that may be stolen in a round that counts.
const MOST: f64 = 0.02;
const TRIES: u32 = 5;

/// Clock ticks of all cores since the boot.
pub struct Ticks {
    all: u64,
    stolen: u64,
}

impl Ticks {
    fn parse(stat: &str) -> Option<Self> {
        // The columns after the eighth, which is steal, are counted in the first two.
        let columns = stat.split_whitespace().skip(1).take(8).map(str::parse);
        let columns: Vec<u64> = columns.collect::<Result<_, _>>().ok()?;
        Some(Self {
            all: columns.iter().sum(),
            stolen: *columns.get(7)?,
        })
    }

    pub fn now() -> Result<Self> {
        Self::parse(&fs::read_to_string("/proc/stat")?).context("/proc/stat has no steal column")
    }

    /// The share of all CPU time.
    pub fn stolen_since(&self, before: &Self) -> f64 {
        self.stolen.saturating_sub(before.stolen) as f64
            / self.all.saturating_sub(before.all).max(1) as f64
    }
}

/// The outcome of the first undisturbed run of `round`. If there is none, the report says so.
pub fn undisturbed<T>(mut round: impl FnMut() -> Result<T>) -> Result<T> {
    undisturbed_from(|_| round())
}

/// The same for a round that prepares first, and sets its argument when the timed part begins.
pub fn undisturbed_from<T>(mut round: impl FnMut(&mut Ticks) -> Result<T>) -> Result<T> {
    let mut tries = 0;
    loop {
        let mut before = Ticks::now()?;
        let outcome = round(&mut before)?;
        let share = Ticks::now()?.stolen_since(&before);
        tries += 1;
        if share <= MOST {
            return Ok(outcome);
        } else if tries == TRIES {
            println!(
                "\nA round counts although {:.0}% of its CPU time was stolen.",
                share * 100.0
            );
            return Ok(outcome);
        }
        eprintln!(
            "{:.0}% of the CPU time was stolen; once more",
            share * 100.0
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steal_is_the_eighth_column_and_guest_time_is_not_counted_twice() {
        let ticks = Ticks::parse("cpu  100 0 20 800 5 0 5 70 50 0\ncpu0 1 2 3").unwrap();
        assert_eq!((ticks.all, ticks.stolen), (1000, 70));
        assert!(Ticks::parse("cpu 1 2 3 4\ncpu0 1 2 3 4").is_none());
    }
}
