//! The flags of `pagepress serve`, which are the keys of a config file too.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{ArgGroup, Args, FromArgMatches};

use super::values;
use crate::codec::Cascade;
use crate::control::Reserve;
use crate::store::ByteCount;

#[derive(Args)]
#[command(args_override_self = true)]
#[command(group = ArgGroup::new("vms").required(true).args(["socket_path", "config"]))]
pub struct ServeArgs {
    /// Serve the VMs that this TOML file lists; SIGHUP reads it again
    #[arg(long, value_name = "FILE", conflicts_with = "VmArgs")]
    pub config: Option<PathBuf>,

    /// Check the settings and print them as JSON, and serve nothing
    #[arg(long)]
    pub dry_run: bool,

    /// Raise a state that is smaller than --size, instead of refusing it; --config implies this
    #[arg(long)]
    pub grow: bool,

    #[command(flatten)]
    pub vm: VmArgs,

    #[command(flatten)]
    pub daemon: DaemonArgs,
}

impl ServeArgs {
    /// As if this were the only flag.
    pub fn with(flag: &str, path: &Path) -> Result<Self, clap::Error> {
        let command = Self::augment_args(clap::Command::new("serve").no_binary_name(true));
        let path = std::path::absolute(path)?;
        Self::from_arg_matches(&command.try_get_matches_from([flag.as_ref(), path.as_os_str()])?)
    }
}

/// What holds for the whole process. Each is a top-level key of a config file too.
#[derive(Args, Clone, Default, PartialEq)]
pub struct DaemonArgs {
    /// Serve /metrics and /healthz at this address, such as 127.0.0.1:9477
    #[arg(long, value_name = "ADDR", value_parser = values::address)]
    pub metrics: Option<SocketAddr>,

    /// The private socket for status and set [default: beside the VMs' sockets, where they find it]
    #[arg(long, value_name = "PATH")]
    pub control: Option<PathBuf>,

    /// Pools shrink to leave this much available on the host and in each cgroup [default: 5%]
    #[arg(long, value_name = "SIZE", value_parser = values::reserve)]
    pub host_reserve: Option<Reserve>,

    /// Answer other daemons at this address, such as 0.0.0.0:9478, so that VMs can move from here
    #[arg(long, value_name = "ADDR", value_parser = values::address)]
    pub peer_listen: Option<SocketAddr>,

    /// A daemon that VMs may move here from; give it once for each
    #[arg(long, value_name = "ADDR", value_parser = values::peer)]
    pub peer: Vec<String>,

    /// The secret that peers share: 32 bytes or more, with mode 0600
    #[arg(long, value_name = "FILE")]
    pub peer_key: Option<PathBuf>,

    /// The key for saved VMs' pages, made if missing [default: one in RAM, which a reboot loses]
    #[arg(long, value_name = "FILE")]
    pub seal_key: Option<PathBuf>,

    /// Run without seccomp and Landlock
    #[arg(long)]
    pub no_sandbox: bool,
}

/// Each is a key of a VM's table in a config file too.
#[derive(Args)]
pub struct VmArgs {
    /// The vhost-user socket; a stale one is replaced, a live one refused
    #[arg(long, value_name = "PATH")]
    pub socket_path: Option<PathBuf>,

    /// Let this group connect too, such as the one that QEMU runs in
    #[arg(long, value_name = "GROUP", value_parser = values::group)]
    pub socket_group: Option<u32>,

    /// The vm label in metrics and logs [default: the socket's name]
    #[arg(long, value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub name: Option<String>,

    /// The swap capacity that the guest sees [default: the existing state's, or 4G]
    #[arg(long, value_parser = values::capacity)]
    pub size: Option<ByteCount>,

    /// The cap on host RAM for zones: a size, or a percentage of host RAM
    #[arg(long, value_name = "SIZE", default_value = "20%", value_parser = values::pool_max)]
    pub pool_max: ByteCount,

    /// RAM for zones that no budget takes away
    #[arg(long, value_name = "SIZE", default_value = "1M", value_parser = values::pool_max)]
    pub pool_min: ByteCount,

    /// Room, beyond --size, for copies of blocks of the guest's disks [default: no cache]
    #[arg(long, value_name = "SIZE", value_parser = values::cache_size)]
    pub cache_size: Option<ByteCount>,

    /// The cap on host RAM for those: a size, or a percentage of host RAM
    #[arg(long, value_name = "SIZE", default_value = "20%", value_parser = values::cache_max)]
    pub cache_max: ByteCount,

    /// Take back, with the balloon, all RAM that costs the guest at most this share of its time
    #[arg(long, value_name = "PERCENT", default_value = "none", value_parser = values::slowdown)]
    pub slowdown: values::Slowdown,

    /// Hold guest RAM plus the pool within this, using the balloon
    #[arg(long, value_name = "SIZE", value_parser = values::budget)]
    pub budget: Option<ByteCount>,

    /// The least RAM that the balloon leaves the guest [default: half of its budget, or else 1/8 of its RAM]
    #[arg(long, value_name = "SIZE", value_parser = values::budget)]
    pub guest_min: Option<ByteCount>,

    /// A QMP socket of QEMU's, for the daemon alone; it may appear later
    #[arg(long, value_name = "PATH")]
    pub qmp: Option<PathBuf>,

    /// In place of --qmp: a socket that the daemon makes, for QEMU's monitor to connect to
    #[arg(long, value_name = "PATH", conflicts_with = "qmp")]
    pub qmp_listen: Option<PathBuf>,

    /// The RAM-backed state, created if missing [default: a folder in /dev/shm]
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,

    /// A file or block device for the coldest pages [default: a file in ~/.local/state/pagepress]
    #[arg(long, value_name = "PATH")]
    pub spill: Option<PathBuf>,

    /// The cap on the spill's size [default: what its disk has room for]
    #[arg(long, value_name = "SIZE", value_parser = values::tier_size)]
    pub spill_max: Option<ByteCount>,

    /// Keep nothing on disk, and refuse writes when the pool is full
    #[arg(long, conflicts_with_all = ["spill", "spill_max", "spill_overwrite"])]
    pub no_spill: bool,

    /// Use the spill even if it holds something else, and destroy that
    #[arg(long)]
    pub spill_overwrite: bool,

    /// Keep pages after the front-end process exits, and show them to the next one
    #[arg(long)]
    pub retain: bool,

    /// Let QEMU migrate and save this VM
    #[arg(long)]
    pub migratable: bool,

    /// The file for the pages of guests that may have been saved [default: beside the spill]
    #[arg(long, value_name = "PATH")]
    pub sealed: Option<PathBuf>,

    /// How long those are kept; 0s keeps none
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = values::age)]
    pub keep_sealed: values::Age,

    /// The cap on that file; the oldest pages go first [default: twice the size]
    #[arg(long, value_name = "SIZE", value_parser = values::tier_size)]
    pub sealed_max: Option<ByteCount>,

    /// The codec on the way in, or several, fastest first: lz64, wk64, wkdm, wk4x4, lz4, lzo, zstd
    #[arg(long, value_name = "NAME", default_value_t)]
    pub codec: Cascade,

    /// The age at which pages are packed densely: 0s for at once, or never
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = values::age)]
    pub recompress_after: values::Age,

    /// How long a packed page goes unread before it is packed deeply: 0s for at once, or never
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = values::age)]
    pub deep_after: values::Age,

    /// The share of one core that packing may take; four times this near the pool's cap
    #[arg(long, value_name = "PERCENT", default_value = "25%", value_parser = values::share)]
    pub recompress_cpu: f64,

    /// Threads that serve the queues [default: one for each core, at most 8]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=64))]
    pub threads: Option<u8>,

    /// The longest that a busy thread spins for the next request; 0s never spins
    #[arg(long, value_name = "TIME", default_value = "100us", value_parser = values::poll_max)]
    pub poll_max: Duration,
}
