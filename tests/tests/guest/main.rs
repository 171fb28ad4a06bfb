//! The daemon under real Linux guests in QEMU.

mod drivers;
mod install;
mod lifecycle;
mod sizing;
mod support;
