//! The running daemon: its VMs, and the loop that sizes them.
//!
//! `host` starts, retunes and stops each `vm` to match the `settings`. The `governor`
//! decides nothing itself: it has `observe` and `host_memory` gather what the policy in
//! [`crate::sizing`] is told, and `act` carry out its plan, on the store and through `qemu`.
//! The control `socket` gives the `status`, and takes changes.
//!
//! It runs on one tokio thread and never waits for a guest, a disk or a monitor there.
//! Locks are taken in the order: a VM's balloon, its settings, the policy, any other.

pub(crate) mod cache;
mod decision;
mod failure;
mod governor;
mod host;
mod host_memory;
mod leftovers;
pub(crate) mod migration;
mod qemu;
pub(crate) mod report;
pub(crate) mod savings;
mod settings;
pub mod socket;
pub mod status;
mod vm;

pub use self::decision::Decision;
pub use self::failure::Failure;
pub use self::governor::Governor;
pub use self::host::{Host, Prepared, Standing};
pub use self::host_memory::HostMemory;
pub(crate) use self::host_memory::ordinary_ram;
pub(crate) use self::settings::{ExtraSettings, Extras, HostExtras, Links, SealedPath};
pub use self::settings::{Monitor, Settings, VmSettings};
pub use self::vm::Vm;
pub use crate::sizing::{HostLimits, Outlook, Reserve, VmLimits, Why};
