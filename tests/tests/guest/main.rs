//! The daemon under real Linux guests in QEMU.

mod boot;
mod demo;
mod memory;
mod monitor;
mod restart;
mod support;
