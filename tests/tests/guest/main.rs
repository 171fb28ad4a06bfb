//! The daemon under real Linux guests in QEMU.

mod attach;
mod balloon;
mod boot;
mod demo;
mod driver;
mod memory;
mod monitor;
mod restart;
mod sharing;
mod support;
