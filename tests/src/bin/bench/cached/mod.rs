//! Programs whose files are twice the RAM, with the cache of disk blocks and without.

mod files;
mod passes;
mod remote;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::{Driver, Guest, Kernel};
use pagepress_tests::verify::steps::wait_for;

use crate::support::args::Args;
use crate::support::report::{self, Bound, MIB};
use crate::support::stats::median_by;
use crate::support::steal::undisturbed;
use crate::support::watch::watch;

const RAM_MIB: u64 = 256;
const BUDGET_MIB: u64 = 250;
const WORDS: [&str; 8] = [
    "spin_lock_irqsave",
    "kmalloc_array",
    "copy_from_user",
    "dma_map_single",
    "wait_for_completion",
    "of_property_read",
    "rcu_dereference",
    "schedule_timeout",
];

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Reader {
    /// grep, for eight words in turn
    Search,
    /// SQLite, for as many rows at random as it has pages, eight times
    Lookups,
    /// Each three times, on random bytes
    SearchNoise,
    LookupsNoise,
    /// Each once, through all the data
    SearchOnce,
    TableScan,
    /// dd, through this cache and through dm-cache
    Passes,
}

#[derive(clap::Args)]
#[command(next_help_heading = "The disk-cache section")]
pub struct Options {
    /// Run only these programs
    #[arg(long, value_delimiter = ',')]
    pub reader: Vec<Reader>,
}

impl Reader {
    /// Its title, its data, and how often it goes through that.
    fn shape(self) -> (&'static str, &'static str, usize) {
        match self {
            Self::Search => ("grep", "source", WORDS.len()),
            Self::Lookups => ("SQLite lookups", "source", WORDS.len()),
            Self::SearchNoise => ("grep, incompressible", "noise", 3),
            Self::LookupsNoise => ("SQLite lookups, incompressible", "noise", 3),
            Self::SearchOnce => ("grep, once", "source", 1),
            Self::TableScan | Self::Passes => ("SQLite, one table scan", "source", 1),
        }
    }

    fn command(self, turn: usize) -> String {
        let (data, pages) = (self.shape().1, files::BYTES / 4096);
        let sqlite = |query: String| {
            format!("/bin/sqlite3 -readonly 'file:/mnt/{data}.db?immutable=1' '{query}'")
        };
        match self {
            Self::Search | Self::SearchNoise | Self::SearchOnce => {
                format!("/bin/grep -raF {} /mnt/{data} | wc -l", WORDS[turn])
            }
            Self::Lookups | Self::LookupsNoise => sqlite(format!(
                "with recursive picks(x) as (select {turn} + 1 union all select x * 48271 % 2147483647 from picks limit {pages})
                 select sum(length((select hex(substr(body, 1, 40)) from orders where rowid = x % (select max(rowid) from orders) + 1))) from picks"
            )),
            Self::TableScan | Self::Passes => sqlite("select sum(length(body)) from orders".to_owned()),
        }
    }
}

/// Each of a program's turns through its data.
struct Trial {
    outputs: Vec<String>,
    seconds: Vec<f64>,
    reads: Vec<f64>,
    /// The most that the guest, the pool and the cache have held.
    peak_mib: f64,
    /// The mean time of a disk read, as QEMU saw it.
    read_ms: f64,
}

fn trial(reader: Reader, is_cached: bool, args: &Args, timeline: bool) -> Result<Trial> {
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
    guest.run(&format!("mkdir /mnt; mount -r -t ext4 {device} /mnt"))?;
    wait_for(&daemon, "the budget", |now| {
        now.get("pagepress_budget_met") == 1.0
    })?;
    let (mut outputs, mut seconds, mut reads, mut peak) = (Vec::new(), Vec::new(), Vec::new(), 0);
    for turn in 0..reader.shape().2 {
        let before = guest.disk_count("files", "rd_operations")?;
        let watched = watch(
            &mut guest,
            Some(&daemon),
            &reader.command(turn),
            Duration::from_secs(900),
            timeline,
        )?;
        let output = watched.output?;
        ensure!(output.status == 0, "{output:?}");
        outputs.push(output.text);
        seconds.push(watched.took.as_secs_f64());
        reads.push((guest.disk_count("files", "rd_operations")? - before) as f64);
        peak = peak.max(watched.budgeted_peak);
        eprintln!(
            "{}, cached {is_cached}: {:.1} s, {} reads",
            reader.shape().0,
            seconds[turn],
            reads[turn]
        );
    }
    guest.check_kernel_log()?;
    Ok(Trial {
        outputs,
        seconds,
        reads,
        peak_mib: peak as f64 / MIB,
        read_ms: guest.disk_count("files", "rd_total_time_ns")? as f64
            / guest.disk_count("files", "rd_operations")? as f64
            / 1e6,
    })
}

/// A program with the cache and without.
struct Round {
    with: Trial,
    without: Trial,
}

impl Round {
    /// The two take turns at going first.
    fn run(number: u32, reader: Reader, args: &Args, timeline: bool) -> Result<Self> {
        let once = |is_cached: bool| undisturbed(|| trial(reader, is_cached, args, timeline));
        let (with, without) = if number.is_multiple_of(2) {
            (once(true)?, once(false)?)
        } else {
            let without = once(false)?;
            (once(true)?, without)
        };
        ensure!(
            with.outputs == without.outputs,
            "{} printed {:?}, and not {:?}",
            reader.shape().0,
            with.outputs,
            without.outputs
        );
        Ok(Self { with, without })
    }

    fn speed(&self) -> f64 {
        sum(&self.without.seconds) / sum(&self.with.seconds)
    }
}

fn sum(parts: &[f64]) -> f64 {
    parts.iter().sum()
}

pub fn run(args: &Args, options: &Options, timeline: bool) -> Result<()> {
    let is_chosen = |reader: &Reader| options.reader.is_empty() || options.reader.contains(reader);
    if is_chosen(&Reader::Passes) {
        passes::run()?;
    }
    report::section(
        "Programs on a slow disk",
        &format!(
            "Each run has a new guest with one vCPU, under a budget of {BUDGET_MIB} MiB. Its data is {} MiB, on a disk that \
             delays each read by {}. Each run starts cold. A row is the round of median speed, out of {}.",
            files::BYTES >> 20,
            remote::DELAY,
            args.rounds
        ),
    );
    let (mut rows, mut targets) = (Vec::new(), Vec::new());
    for &reader in Reader::value_variants()
        .iter()
        .filter(|reader| is_chosen(reader) && **reader != Reader::Passes)
    {
        let title = reader.shape().0;
        let rounds = (0..args.rounds).map(|number| Round::run(number, reader, args, timeline));
        let rounds: Vec<Round> = rounds.collect::<Result<_>>()?;
        let speeds: Vec<f64> = rounds.iter().map(Round::speed).collect();
        let middle = median_by(rounds.into_iter(), Round::speed).context("no rounds")?;
        let (speed, Round { with, without }) = (middle.speed(), middle);
        let reads = sum(&with.reads) / sum(&without.reads);
        let last = |parts: &[f64]| parts[parts.len() - 1];
        rows.push(vec![
            title.to_owned(),
            format!("{:.0}", sum(&without.seconds)),
            format!("{:.0}", sum(&without.reads)),
            format!("{:.2}", without.read_ms),
            report::spread(&speeds),
            format!("{reads:.2}"),
            format!("{:.2}", last(&without.seconds) / last(&with.seconds)),
            format!("{:.2}", last(&with.reads) / last(&without.reads)),
            format!("{:.0}", with.peak_mib),
        ]);
        let should_gain = matches!(reader, Reader::Search | Reader::Lookups);
        targets.push((
            format!("{title}: speed"),
            speed,
            Bound::AtLeast(if should_gain { 1.5 } else { 0.95 }),
        ));
        if should_gain {
            targets.push((format!("{title}: disk reads"), reads, Bound::AtMost(0.5)));
            targets.push((
                format!("{title}: peak RAM to budget"),
                with.peak_mib / BUDGET_MIB as f64,
                Bound::AtMost(1.05),
            ));
        }
    }
    let header = [
        "Program",
        "Seconds without",
        "Disk reads without",
        "Mean read, ms",
        "Speed with",
        "Disk reads with",
        "Last turn's speed",
        "Last turn's reads",
        "Peak MiB",
    ];
    report::table(&header, rows);
    report::targets(targets);
    Ok(())
}
