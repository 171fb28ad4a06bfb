//! A program's run in a guest of its own, which can be stopped while another has the machine.

use std::time::Duration;

use anyhow::{Result, ensure};
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::{Driver, Guest, Kernel};
use pagepress_tests::host::server::Server;
use pagepress_tests::verify::steps::wait_for;

use super::readers::Reader;
use super::{files, remote};
use crate::support::args::Args;
use crate::support::report::MIB;
use crate::support::watch::watch;

const RAM_MIB: u64 = 256;
pub const BUDGET_MIB: u64 = 250;
pub const LONGEST_TURN: Duration = Duration::from_secs(900);

/// Each of a program's turns through its data.
#[derive(Default)]
pub struct Trial {
    pub outputs: Vec<String>,
    pub seconds: Vec<f64>,
    pub reads: Vec<f64>,
    /// The most that the guest, the pool and the cache have held.
    pub peak_mib: f64,
    /// The mean time of a disk read, as QEMU saw it.
    pub read_ms: f64,
}

struct Runner {
    guest: Guest,
    daemon: Daemon,
    _disk: Server,
    is_cached: bool,
    trial: Trial,
}

impl Runner {
    fn boot(is_cached: bool, args: &Args) -> Result<Self> {
        let mut daemon = Daemon::new(&["--cache-size", if is_cached { "1G" } else { "0" }])?;
        let qmp = daemon.set_budget(&format!("{BUDGET_MIB}M"), "--qmp", "qmp");
        daemon.args.extend_from_slice(&args.flags);
        daemon.start()?;
        let disk = remote::serve(&files::image()?)?;
        let mut guest = (Guest::builder()
            .stock_kernel_settings()
            .kernel(&Kernel::generic()?))
        .kernel_args("rootfstype=ramfs")
        .ram_backend("memory-backend-memfd,share=on,prealloc=on")
        .ram_mib(RAM_MIB)
        .modules(&["virtio_pci", "virtio_blk", "crc32c_generic", "ext4"])
        .with_cache()
        .program("grep")
        .program("sqlite3")
        .balloon(&qmp)
        .socket(&daemon.socket)
        .disk("files", &remote::address(&disk), "readonly=on")
        .boot()?;
        guest.up(Driver::Module)?;
        let device = match is_cached {
            true => guest.cache("files")?,
            false => guest.disk_path("files")?,
        };
        guest.run(&format!(
            "mkfifo /tmp/done; mkdir /mnt; mount -r -t ext4 {device} /mnt"
        ))?;
        wait_for(&daemon, "the budget", |now| {
            now.get("pagepress_budget_met") == 1.0
        })?;

        Ok(Self {
            guest,
            daemon,
            _disk: disk,
            is_cached,
            trial: Trial::default(),
        })
    }

    fn has_ended(&self, turn: usize) -> bool {
        self.trial.outputs.len() > turn
    }

    /// Begins the turn or goes on with it, and stops it again after `slice`.
    fn go_on(
        &mut self,
        reader: Reader,
        turn: usize,
        slice: Duration,
        timeline: bool,
    ) -> Result<()> {
        let start = if self.trial.seconds.len() == turn {
            self.trial.seconds.push(0.0);
            self.guest.run(&format!(
                ": >/tmp/status; cat >/tmp/turn <<'END'\n({}) >/tmp/output 2>&1; echo $? >/tmp/status; echo 1<>/tmp/done\nEND",
                reader.command(turn)
            ))?;
            "setsid sh /tmp/turn >/dev/null 2>&1 3<&- & group=$!; echo $group >/tmp/group"
        } else {
            "read group </tmp/group; kill -CONT -$group"
        };
        let script = format!(
            "exec 3<>/tmp/done; {start}; read -t {} _ <&3 || kill -STOP -$group || true; cat /tmp/status",
            slice.as_secs()
        );
        let limit = slice + self.guest.timeout;
        let watched = watch(
            &mut self.guest,
            Some(&self.daemon),
            &script,
            limit,
            timeline,
        )?;
        let trial = &mut self.trial;
        trial.seconds[turn] += watched.took.as_secs_f64();
        trial.peak_mib = trial.peak_mib.max(watched.budgeted_peak as f64 / MIB);
        ensure!(
            trial.seconds[turn] < LONGEST_TURN.as_secs_f64(),
            "a turn takes too long"
        );
        if !watched.output?.text.is_empty() {
            trial
                .outputs
                .push(self.guest.run("cat /tmp/output; exit $(cat /tmp/status)")?);
            let reads = self.guest.disk_count("files", "rd_operations")? as f64;
            trial.reads.push(reads - trial.reads.iter().sum::<f64>());
            eprintln!(
                "{}, cached {}: {:.1} s, {} reads",
                reader.shape().0,
                self.is_cached,
                trial.seconds[turn],
                trial.reads[turn]
            );
        }
        Ok(())
    }

    fn finish(mut self) -> Result<Trial> {
        self.guest.check_kernel_log()?;
        let nanos = self.guest.disk_count("files", "rd_total_time_ns")? as f64;
        self.trial.read_ms = nanos / self.trial.reads.iter().sum::<f64>() / 1e6;
        Ok(self.trial)
    }
}

/// Runs the program in a guest for each of `cached`. They have the machine in turn, for a `slice` each.
pub fn run(
    reader: Reader,
    cached: &[bool],
    slice: Duration,
    args: &Args,
    timeline: bool,
) -> Result<Vec<Trial>> {
    let runners = cached
        .iter()
        .map(|&is_cached| Runner::boot(is_cached, args));
    let mut runners: Vec<Runner> = runners.collect::<Result<_>>()?;
    for turn in 0..reader.shape().2 {
        while !runners.iter().all(|runner| runner.has_ended(turn)) {
            for runner in runners.iter_mut().filter(|runner| !runner.has_ended(turn)) {
                runner.go_on(reader, turn, slice, timeline)?;
            }
        }
    }
    runners.into_iter().map(Runner::finish).collect()
}
