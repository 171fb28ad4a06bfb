//! A guest with one kind of swap, in the same host RAM as with any other.

use anyhow::Result;
use clap::ValueEnum;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::{Builder, Driver, Guest};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use super::programs::WORKLOADS;
use crate::support::system::{self, MOUNTS, NAME_DISKS, with_disk};

pub const RAM_MIB: u64 = 256;
/// What is set aside for the daemon's own memory.
const DAEMON_MIB: u64 = 6;
pub const BUDGET_MIB: u64 = RAM_MIB - DAEMON_MIB;
const AMPLE_MIB: u64 = 1536;
const SWAP_BYTES: u64 = 2 << 30;
/// The initramfs would pin these 3 MiB, which no rival has. A guest with a root disk would evict them.
const DROP_CACHE_TOOLS: &str = "rm /bin/dmsetup /modules/dm-mod.ko /modules/pagepress_cache.ko
    rm -f /lib/libdevmapper.* /lib/libm.* /lib/libpcre2* /lib/libselinux.* /lib/libudev.*";

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize, ValueEnum)]
pub enum Swap {
    /// pagepress under a budget
    Pagepress,
    /// The same, with the guest's disks cached
    Cached,
    ZramLz4,
    ZramZstd,
    Zswap,
    Disk,
    /// pagepress beside a guest that has 7/8 of the RAM throughout
    Fixed7,
    Fixed6,
    Fixed5,
    Fixed4,
    /// No swap, and all the RAM that the program needs
    Ample,
    /// pagepress under a budget, through virtio_blk
    Stock,
}

/// What pagepress is compared with, each with the kinds of which the fastest counts.
pub const PEERS: [(&str, &[Swap]); 6] = [
    ("zram, lz4", &[Swap::ZramLz4]),
    ("zram, zstd", &[Swap::ZramZstd]),
    ("zswap", &[Swap::Zswap]),
    ("disk", &[Swap::Disk]),
    (
        "best fixed split",
        &[Swap::Fixed7, Swap::Fixed6, Swap::Fixed5, Swap::Fixed4],
    ),
    ("ample RAM", &[Swap::Ample]),
];

impl Swap {
    pub fn title(self) -> &'static str {
        match self {
            Self::Pagepress => "pagepress",
            Self::Cached => "pagepress, disks cached",
            Self::ZramLz4 => "zram, lz4",
            Self::ZramZstd => "zram, zstd",
            Self::Zswap => "zswap",
            Self::Disk => "disk",
            Self::Fixed7 => "fixed split, 7/8",
            Self::Fixed6 => "fixed split, 6/8",
            Self::Fixed5 => "fixed split, 5/8",
            Self::Fixed4 => "fixed split, 4/8",
            Self::Ample => "ample RAM",
            Self::Stock => "pagepress, stock driver",
        }
    }

    pub fn has_budget(self) -> bool {
        matches!(self, Self::Pagepress | Self::Cached | Self::Stock)
    }

    pub fn is_rival(self) -> bool {
        !self.has_budget() && self != Self::Ample
    }

    /// The guest's RAM, if the split is fixed.
    pub fn fixed_mib(self) -> Option<u64> {
        let eighths = match self {
            Self::Fixed7 => 7,
            Self::Fixed6 => 6,
            Self::Fixed5 => 5,
            Self::Fixed4 => 4,
            _ => return None,
        };
        Some(BUDGET_MIB * eighths / 8)
    }
}

pub struct Machine {
    pub guest: Guest,
    pub daemon: Option<Daemon>,
    _swap_disk: Option<NamedTempFile>,
}

impl Machine {
    /// `flags` are for `pagepress serve`.
    pub fn boot(swap: Swap, flags: &[String]) -> Result<Self> {
        // Its RAM is allocated at the start, so that no run is timed while the host finds pages for it.
        let builder = system::guest(&WORKLOADS, &["lz4", "zram"])?
            .ram_backend("memory-backend-memfd,share=on,prealloc=on")
            .ram_mib(RAM_MIB);
        let mut machine = match swap {
            Swap::Ample => Self::alone(&builder.ram_mib(AMPLE_MIB), "true")?,
            Swap::ZramLz4 => Self::alone(&builder, &zram("lz4"))?,
            Swap::ZramZstd => Self::alone(&builder, &zram("zstd"))?,
            Swap::Zswap => Self::on_disk(
                builder,
                "cd /sys/module/zswap/parameters
                 echo lz4 >compressor; echo zsmalloc >zpool; echo 1 >enabled",
            )?,
            Swap::Disk => Self::on_disk(builder, "echo 0 >/sys/module/zswap/parameters/enabled")?,
            _ => Self::on_pagepress(builder, swap, flags)?,
        };
        machine.guest.run(MOUNTS)?;
        Ok(machine)
    }

    fn alone(builder: &Builder, setup: &str) -> Result<Self> {
        let mut guest = builder.boot()?;
        guest.run(&format!("{NAME_DISKS}; {setup}"))?;
        Ok(Self {
            guest,
            daemon: None,
            _swap_disk: None,
        })
    }

    fn on_disk(builder: Builder, setup: &str) -> Result<Self> {
        let file = NamedTempFile::new_in("/var/tmp")?;
        file.as_file().set_len(SWAP_BYTES)?;
        let setup =
            format!("{setup}; echo 0 >/swap/queue/rotational; mkswap /dev/swap; swapon /dev/swap");
        let machine = Self::alone(&with_disk(builder, "swap", file.path()), &setup)?;
        Ok(Self {
            _swap_disk: Some(file),
            ..machine
        })
    }

    fn on_pagepress(builder: Builder, swap: Swap, flags: &[String]) -> Result<Self> {
        let mut daemon = Daemon::new(&["--size", &SWAP_BYTES.to_string()])?;
        let builder = match swap.fixed_mib() {
            Some(guest) => {
                let pool = format!("--pool-max={}M", BUDGET_MIB - guest);
                daemon.args.push(pool);
                builder.ram_mib(guest)
            }
            None => builder.balloon(&daemon.set_budget(&format!("{BUDGET_MIB}M"), "--qmp", "qmp")),
        };
        let builder = match swap {
            Swap::Cached => {
                daemon.args.push("--cache-size=1G".to_owned());
                builder.with_cache()
            }
            _ => builder.with_module(),
        };
        daemon.args.extend_from_slice(flags);
        daemon.start()?;
        let mut guest = builder.socket(&daemon.socket).boot()?;
        guest.run(NAME_DISKS)?;
        guest.up(match swap {
            Swap::Stock => Driver::Stock,
            _ => Driver::Module,
        })?;
        if swap == Swap::Cached {
            for serial in ["programs", "orders"] {
                let cached = guest.cache(serial)?;
                guest.run(&format!("ln -sf {cached} /dev/{serial}"))?;
            }
            guest.run(DROP_CACHE_TOOLS)?;
        }
        Ok(Self {
            guest,
            daemon: Some(daemon),
            _swap_disk: None,
        })
    }
}

/// As the distributions that swap on zram tune it, but large enough never to be full.
fn zram(codec: &str) -> String {
    format!(
        "cd /sys/block/zram0; echo {codec} >comp_algorithm; echo {SWAP_BYTES} >disksize
         mkswap /dev/zram0; swapon /dev/zram0; sysctl vm.page-cluster=0 vm.swappiness=180"
    )
}
