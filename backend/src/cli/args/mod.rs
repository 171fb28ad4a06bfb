//! The commands and their flags.

mod serve;
pub mod values;

use std::path::PathBuf;

use clap::{ArgGroup, Args, Parser, Subcommand, ValueEnum};

pub use self::serve::{DaemonArgs, ServeArgs, VmArgs};
use super::machine::{CommandLine, Version};
use crate::store::ByteCount;

/// Compressed memory for virtual machines, kept on the host
#[derive(Parser)]
#[command(name = "pagepress", version)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Serve one VM's swap device on a vhost-user socket, or many from a file
    #[command(after_help = "Sizes take K, M, G, T, MiB and so on, in powers of 1024.")]
    Serve(Box<ServeArgs>),
    /// Show what each VM stores and saves, and why it has its size
    Status(StatusArgs),
    /// Change limits while the daemon runs
    Set(SetArgs),
    /// Have the daemon read its config file again, and say if that fails
    Reload(ControlArgs),
    /// Delete the sealed pages that are kept for a VM that may have been saved
    Drop(DropArgs),
    /// Print what to give QEMU, libvirt or another VMM for a VM
    Attach(AttachArgs),
    /// Check the host and a QEMU command line, and say how to mend what is wrong
    Doctor(DoctorArgs),
    /// Verify every page of a stopped store, and change nothing
    Check(CheckArgs),
    /// Show what each codec would save and cost on some memory
    Estimate(EstimateArgs),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    #[command(hide = true)]
    Man { dir: PathBuf },
    /// Connect to peers for the daemon that has started this
    #[command(hide = true, name = crate::peer::dialer::COMMAND)]
    Dial { addresses: Vec<String> },
}

#[derive(Args)]
pub struct ControlArgs {
    /// A daemon's control socket [default: those of all daemons that chose their own]
    #[arg(long, value_name = "PATH")]
    pub control: Vec<PathBuf>,
}

#[derive(Args)]
pub struct StatusArgs {
    /// Only this VM
    pub vm: Option<String>,

    /// Print JSON
    #[arg(long)]
    pub json: bool,

    /// Show it anew each second
    #[arg(long, short)]
    pub watch: bool,

    #[command(flatten)]
    pub control: ControlArgs,
}

#[derive(Args)]
#[command(group = ArgGroup::new("limits").required(true).multiple(true))]
pub struct SetArgs {
    /// The VM, unless there is only one
    pub vm: Option<String>,

    /// A larger size for the swap device; it cannot be lowered again
    #[arg(long, value_name = "SIZE", group = "limits", value_parser = values::capacity, conflicts_with_all = ["slowdown", "host_budget", "total_budget"])]
    pub size: Option<ByteCount>,

    /// RAM for zones that no budget takes away
    #[arg(long, value_name = "SIZE", group = "limits", value_parser = values::pool_max)]
    pub pool_min: Option<ByteCount>,

    /// The cap on host RAM for zones
    #[arg(long, value_name = "SIZE", group = "limits", value_parser = values::pool_max)]
    pub pool_max: Option<ByteCount>,

    /// The cap on host RAM for the cache of disk blocks; 0 empties it
    #[arg(long, value_name = "SIZE", group = "limits", value_parser = values::cache_max)]
    #[arg(conflicts_with_all = ["size", "slowdown", "host_budget", "total_budget"])]
    pub cache_max: Option<ByteCount>,

    /// The share of its time that the guest may lose, so that the host saves RAM, or none
    #[arg(long, value_name = "PERCENT", group = "limits", value_parser = values::slowdown)]
    pub slowdown: Option<values::Slowdown>,

    /// The budget for guest RAM plus the pool; none empties the balloon
    #[arg(long, value_name = "SIZE", group = "limits", value_parser = values::or_none(values::budget))]
    pub budget: Option<values::Limit>,

    /// The least RAM that the balloon leaves the guest; none for the default
    #[arg(long, value_name = "SIZE", group = "limits", value_parser = values::or_none(values::budget))]
    pub guest_min: Option<values::Limit>,

    /// The budget for all of a daemon's pools, or none
    #[arg(long, value_name = "SIZE", group = "limits", value_parser = values::or_none(values::pool_max))]
    #[arg(conflicts_with_all = ["vm", "pool_min", "pool_max", "slowdown", "budget", "guest_min"])]
    pub host_budget: Option<values::Limit>,

    /// The budget for all of a daemon's guests and pools together, or none
    #[arg(long, value_name = "SIZE", group = "limits", value_parser = values::or_none(values::total_budget))]
    #[arg(conflicts_with_all = ["vm", "pool_min", "pool_max", "slowdown", "budget", "guest_min", "host_budget"])]
    pub total_budget: Option<values::Limit>,

    #[command(flatten)]
    pub control: ControlArgs,
}

#[derive(Args)]
pub struct DropArgs {
    /// The VM
    pub vm: String,

    /// Instead, have a guest that waits for its pages go on without them
    #[arg(long)]
    pub waiting: bool,

    #[command(flatten)]
    pub control: ControlArgs,
}

/// Without any of these, the daemons that run are asked.
#[derive(Args)]
pub struct SelectionArgs {
    /// Go by this config file, and ask no daemon
    #[arg(long, value_name = "FILE", conflicts_with_all = ["socket_path", "control"])]
    pub config: Option<PathBuf>,

    /// Go by this vhost-user socket, and ask no daemon
    #[arg(long, value_name = "PATH", conflicts_with = "control")]
    pub socket_path: Option<PathBuf>,

    #[command(flatten)]
    pub control: ControlArgs,
}

#[derive(Args)]
#[group(id = "machine", multiple = false)]
pub struct MachineArgs {
    /// Go by the QEMU that runs as this process
    #[arg(long)]
    pub pid: Option<u32>,

    /// Go by the QEMU command line in this file; - for standard input
    #[arg(long, value_name = "FILE")]
    pub command_line: Option<PathBuf>,

    /// Go by this QEMU command line, for this user; no VM is started
    #[arg(last = true, value_name = "QEMU")]
    pub words: Vec<String>,
}

impl MachineArgs {
    pub fn read(&self) -> Result<Option<CommandLine>, String> {
        match (self.pid, &self.command_line) {
            (Some(pid), _) => CommandLine::of_process(pid).map(Some),
            (_, Some(path)) => CommandLine::in_file(path).map(Some),
            _ if self.words.is_empty() => Ok(None),
            _ => CommandLine::typed(&self.words).map(Some),
        }
    }
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Vmm {
    Qemu,
    CloudHypervisor,
    Firecracker,
}

#[derive(Args)]
pub struct AttachArgs {
    /// The VM, unless there is only one
    pub vm: Option<String>,

    /// The guest's RAM; the arguments take the place of -m
    #[arg(long, short, value_name = "SIZE", value_parser = values::memory, conflicts_with = "libvirt")]
    pub memory: Option<ByteCount>,

    /// The guest's vCPUs, to give each a queue [default: 16 queues; 1 for Cloud Hypervisor]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..), conflicts_with_all = ["domain", "machine"])]
    pub vcpus: Option<u32>,

    /// Print the settings for this VMM
    #[arg(long, value_enum, default_value_t = Vmm::Qemu, conflicts_with_all = ["libvirt", "bus", "qemu", "qemu_version", "machine"])]
    pub vmm: Vmm,

    /// The bus to plug into; on q35, only a pcie-root-port allows unplugging
    #[arg(long, value_name = "ID", conflicts_with = "libvirt")]
    pub bus: Option<String>,

    /// Print the arguments as a JSON list, not quoted for a shell
    #[arg(long, conflicts_with = "libvirt")]
    pub json: bool,

    /// Print the elements to add to a libvirt domain
    #[arg(long, conflicts_with = "machine")]
    pub libvirt: bool,

    /// Print this domain's XML with them added; - for standard input
    #[arg(long, value_name = "FILE", requires = "libvirt")]
    pub domain: Option<PathBuf>,

    /// The QEMU to ask for its version [default: the machine's own, or qemu-system-ARCH]
    #[arg(long, value_name = "PROGRAM")]
    pub qemu: Option<PathBuf>,

    /// That version, such as 9.2, for a QEMU that is elsewhere
    #[arg(long, value_name = "VERSION", conflicts_with = "qemu")]
    pub qemu_version: Option<Version>,

    #[command(flatten)]
    pub selection: SelectionArgs,

    #[command(flatten)]
    pub machine: MachineArgs,
}

#[derive(Args)]
pub struct DoctorArgs {
    /// Print the findings as JSON
    #[arg(long)]
    pub json: bool,

    #[command(flatten)]
    pub selection: SelectionArgs,

    #[command(flatten)]
    pub machine: MachineArgs,
}

#[derive(Args)]
pub struct CheckArgs {
    /// The state to verify
    #[arg(long, value_name = "DIR")]
    pub state_dir: PathBuf,

    /// Its spill [default: the one that it was last served with]
    #[arg(long, value_name = "PATH")]
    pub spill: Option<PathBuf>,

    /// Print the findings as JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
#[command(group = ArgGroup::new("source").required(true).args(["file", "pid", "qemu"]))]
pub struct EstimateArgs {
    /// A file of 4 KiB pages
    pub file: Option<PathBuf>,

    /// A running process: its private anonymous memory
    #[arg(long)]
    pub pid: Option<u32>,

    /// A running QEMU, by its process id: the RAM that its guest has touched
    #[arg(long, value_name = "PID")]
    pub qemu: Option<u32>,

    /// How much to compress, spread evenly over the whole
    #[arg(long, value_name = "SIZE", default_value = "64M", value_parser = values::tier_size)]
    pub sample: ByteCount,

    /// Print the figures as JSON
    #[arg(long)]
    pub json: bool,
}
