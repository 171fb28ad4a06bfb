//! The command line, and the daemons and pages that it asks for.

use anyhow::Result;
use clap::{ValueEnum, value_parser};
use pagepress_tests::capture::{self, Program};
use pagepress_tests::daemon::Daemon;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Section {
    /// Fault latency and throughput, against qemu-storage-daemon on tmpfs
    Speed,
    /// Faults on fresh, packed and deep pages, against the same
    Levels,
    /// Pages held for each byte of RAM, against zram
    Density,
    /// Each codec, beside its reference library
    Codecs,
    /// What storing equal pages once would save
    Duplicates,
    /// Faults while cleaning, packing and spilling are busy
    Busy,
    /// Metadata and dead space after long random overwriting
    Churn,
    /// Ten times the data
    Scale,
    /// Host RAM under a small cap, after a discard, and for an empty device
    Memory,
    /// CPU use with a client that is connected and quiet
    Idle,
    /// The guest driver against the stock one, in a real guest
    Driver,
    /// Faults in a guest that swaps out flat out, against faults in a quiet one
    Overtaking,
    /// The sizing policy, on page traces in a simulator
    Sizing,
    /// Programs in a guest at equal host RAM, with disk swap, zram, zswap and pagepress; then disk-cache
    Rivals,
    /// Programs whose files are twice the RAM, with the cache of disk blocks and without
    DiskCache,
    /// A 4 GiB guest under a budget of 3, with each driver
    LargeGuest,
    /// An idle guest with a slowdown target, against reclaim with free page reporting
    IdleGuest,
    /// Busy services with slowdown targets, against untouched guests
    Services,
    /// A total budget for many VMs, in the simulator
    Crowd,
    /// What each VM costs, from 10 to 1,000 on one daemon
    Fleet,
    /// The bytes and the pause of a move between two daemons
    Migration,
    /// A thousand kills under a checked load
    Kills,
    /// The time to start again after a kill
    Recovery,
    /// What checksums and confinement cost
    Safety,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Pages {
    /// Six programs, on which the codecs were tuned
    TunedOn,
    /// Three others
    HeldOut,
    /// All that a guest swapped out, whatever --mib says
    Swapped,
}

impl Pages {
    pub fn title(self) -> &'static str {
        ["Tuned on", "Held out", "Swapped by a guest"][self as usize]
    }

    pub fn capture(self, mib: u16) -> Result<Vec<u8>> {
        match self {
            Self::TunedOn => capture::mixed(mib.into()),
            Self::HeldOut => capture::mix(&Program::HELD_OUT, mib.into()),
            Self::Swapped => capture::swapped(),
        }
    }
}

#[derive(clap::Args)]
pub struct Args {
    /// What to measure [default: all]
    #[arg(value_name = "SECTION")]
    pub sections: Vec<Section>,
    /// MiB of real pages to store
    #[arg(long, default_value_t = 144, value_parser = value_parser!(u16).range(1..))]
    pub mib: u16,
    /// Whose pages, for the sections that take one set
    #[arg(long, value_enum, default_value_t = Pages::TunedOn)]
    pub pages: Pages,
    /// Rounds of the timed sections
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..))]
    pub rounds: u32,
    /// Faults timed in a round, for each back end and way of waiting
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u32).range(1..))]
    pub faults: u32,
    /// Leave qemu-storage-daemon out
    #[arg(long)]
    pub no_peer: bool,
    /// The numbers of VMs that the fleet section tries
    #[arg(long, value_delimiter = ',', default_value = "10,100,500,1000", value_parser = value_parser!(u64).range(1..))]
    pub vms: Vec<u64>,
    /// In the fleet section, give each VM a slowdown target, a share of a total, and the monitor
    /// of a paused QEMU. Those take about 15 MiB each
    #[arg(long)]
    pub monitors: bool,
    /// Also time this other build of pagepress in the speed section, in paired rounds
    #[arg(long, value_name = "PROGRAM")]
    pub against: Option<std::path::PathBuf>,
    /// Draw the density figures as SVG, in this file
    #[arg(long, value_name = "FILE")]
    pub chart: Option<std::path::PathBuf>,
    /// Draw the figures of sizing, rivals and services as SVG, in this folder
    #[arg(long, value_name = "DIR")]
    pub plots: Option<std::path::PathBuf>,
    /// More flags for `pagepress serve`
    #[arg(last = true, value_name = "FLAG")]
    pub flags: Vec<String>,
}

impl Args {
    pub fn corpus(&self) -> Result<Vec<u8>> {
        self.pages.capture(self.mib)
    }

    /// Whether the user has chosen `flag`, as `--flag value` or `--flag=value`.
    pub fn sets(&self, flag: &str) -> bool {
        self.flags
            .iter()
            .any(|given| given.split('=').next() == Some(flag))
    }

    /// Starts pagepress with the user's flags and, unless among them, `settings`.
    pub fn daemon(&self, settings: &[(&str, &str)]) -> Result<Daemon> {
        let mut flags: Vec<_> = self.flags.iter().map(String::as_str).collect();
        for &(flag, value) in settings.iter().filter(|setting| !self.sets(setting.0)) {
            flags.extend([flag, value]);
        }
        Daemon::spawn(&flags)
    }

    /// Starts pagepress with a pool that holds the corpus even uncompressed.
    pub fn roomy_daemon(&self, settings: &[(&str, &str)]) -> Result<Daemon> {
        let pool_max = format!("{}M", 1024 + u32::from(self.mib));
        self.daemon(&[settings, &[("--pool-max", &pool_max)]].concat())
    }
}
