//! The daemon under real Linux guests in QEMU.

mod attach;
mod boot;
mod demo;
mod driver;
mod memory;
mod monitor;
mod restart;
mod support;
