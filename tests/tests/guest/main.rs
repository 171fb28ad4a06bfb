//! The daemon under real Linux guests in QEMU.

mod attach;
mod balloon;
mod boot;
mod demo;
mod deployment;
mod driver;
mod memory;
mod monitor;
mod packages;
mod printed;
mod restart;
mod sharing;
mod support;
