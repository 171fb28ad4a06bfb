//! One run of one program in a new guest.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use pagepress_tests::daemon::Daemon;
use serde::{Deserialize, Serialize};

use super::machine::{Machine, Swap};
use super::options::Options;
use crate::support::report::MIB;
use crate::support::stats::median_by;
use crate::support::watch::{Watched, watch};

#[derive(Clone, Debug, Deserialize, Serialize)]
pub enum Ending {
    Finished {
        output: String,
        counts: Counts,
    },
    OutOfMemory,
    /// It was stopped.
    TooSlow,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Trial {
    pub ending: Ending,
    pub seconds: f64,
    /// Guest RAM, the pool and the daemon's own memory.
    pub peak_mib: f64,
    /// The same less the daemon's own memory: what a budget covers.
    pub budgeted_peak_mib: f64,
    /// Whether a pool was too small for what it was sent.
    pub has_spilled: bool,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Counts {
    pub major_faults: f64,
    pub pages_in: f64,
    pub pages_out: f64,
    /// These two are of the swap disk or the spill.
    pub disk_reads: f64,
    pub disk_written_mib: f64,
    /// From the disk that has the program's input.
    pub input_read_mib: f64,
}

impl Trial {
    pub fn run(
        command: &str,
        swap: Swap,
        limit: Duration,
        (options, flags): (&Options, &[String]),
    ) -> Result<Self> {
        let mut machine = Machine::boot(swap, flags)?;
        machine.guest.run(&options.guest_setup)?;
        let (guest, daemon) = (&mut machine.guest, machine.daemon.as_ref());
        let script = format!("exec chroot /system env -i PATH=/usr/bin:/bin {command}");
        let Watched {
            output,
            took,
            peak,
            budgeted_peak,
        } = watch(guest, daemon, &script, limit, options.timeline)?;

        let ending = match output {
            _ if guest.qemu.kernel_log().contains("Out of memory") => Ending::OutOfMemory,
            Ok(output) if output.status == 0 => Ending::Finished {
                output: output.text,
                counts: Counts::since_boot(&mut machine)?,
            },
            Ok(output) => bail!("`{command}` failed: {}", output.text),
            Err(_) if took >= limit => Ending::TooSlow,
            Err(error) => return Err(error),
        };
        let metrics = machine.daemon.as_ref().map(Daemon::metrics).transpose()?;
        Ok(Self {
            ending,
            has_spilled: metrics
                .is_some_and(|now| now.get("pagepress_spill_written_bytes_total") > 0.0),
            seconds: took.as_secs_f64(),
            peak_mib: peak as f64 / MIB,
            budgeted_peak_mib: budgeted_peak as f64 / MIB,
        })
    }

    /// A run that was killed never ends, and one that was stopped counts with the time that it had.
    pub fn least_seconds(&self) -> f64 {
        match self.ending {
            Ending::OutOfMemory => f64::INFINITY,
            _ => self.seconds,
        }
    }

    /// The one with the median time.
    pub fn middle<'a>(trials: impl Iterator<Item = &'a Self>) -> Option<&'a Self> {
        median_by(trials, |trial| trial.least_seconds())
    }

    pub fn counts(&self) -> Option<Counts> {
        match self.ending {
            Ending::Finished { counts, .. } => Some(counts),
            _ => None,
        }
    }
}

impl Counts {
    fn since_boot(machine: &mut Machine) -> Result<Self> {
        let text = machine.guest.run(
            "grep -E '^(pgmajfault|.swp(in|out)) ' /proc/vmstat
             for disk in /orders /swap; do
                 [ ! -e $disk ] || awk -v d=$disk '{ print d, $1; print d \"/in\", $3; print d \"/out\", $7 }' $disk/stat
             done",
        )?;
        let pairs = text.lines().map(|line| {
            let (name, value) = line.split_once(' ').context("a name and a count")?;
            Ok((name, value.parse()?))
        });
        let counts: HashMap<&str, f64> = pairs.collect::<Result<_>>()?;
        let of = |name| counts.get(name).copied().unwrap_or(0.0);
        let (disk_reads, written) = match &machine.daemon {
            Some(daemon) => {
                let now = daemon.metrics()?;
                (
                    now.get("pagepress_spill_reads_total"),
                    now.get("pagepress_spill_written_bytes_total"),
                )
            }
            None => (of("/swap"), of("/swap/out") * 512.0),
        };
        Ok(Self {
            major_faults: of("pgmajfault"),
            pages_in: of("pswpin") + of("zswpin"),
            pages_out: of("pswpout") + of("zswpout"),
            disk_reads,
            disk_written_mib: written / MIB,
            input_read_mib: of("/orders/in") * 512.0 / MIB,
        })
    }
}
