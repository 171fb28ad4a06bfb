//! A real Linux guest under QEMU, with a busybox root file system.

mod accel;
mod builder;
mod disk;
pub mod driver;
mod initramfs;
mod kernel;
mod migration;
pub mod packages;
mod qemu;
mod qmp;
mod running;
mod shell;

pub use accel::Accel;
pub use builder::Builder;
pub use driver::Driver;
pub use kernel::Kernel;
pub use qemu::Qemu;
pub use qmp::Qmp;
pub use running::{Guest, Job};
pub use shell::Output;
