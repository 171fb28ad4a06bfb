//! The running daemon: its VMs, and the loop that sizes them.
//!
//! `host` starts, retunes and stops each `vm` to match the `settings`. The `governor`
//! has each VM's `sizer` consult the policy in [`crate::sizing`], then shares out what
//! `memory` says that the host can spare. A `balloon` is moved over `qmp`. The
//! control `socket` gives the `status`, and takes changes.
//!
//! It runs on one tokio thread and never waits for a guest, a disk or a monitor there.
//! Locks are taken in the order VM list, sizer, limits, balloon.

mod decision;
mod failure;
mod governor;
mod host;
mod host_memory;
mod observe;
mod qemu;
mod settings;
mod sizer;
pub mod socket;
pub mod status;
mod symptoms;
mod vm;

pub use self::decision::{Decision, Why};
pub use self::governor::Governor;
pub use self::host::{Host, Prepared, Standing};
pub use self::host_memory::{HostMemory, Reserve};
pub use self::settings::{HostLimits, Monitor, Settings, VmLimits, VmSettings};
pub use self::sizer::Outlook;
pub use self::vm::Vm;

pub use self::failure::Failure;
