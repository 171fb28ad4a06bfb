//! The daemon under real Linux guests in QEMU.
//!
//! Tests start in the order of their names. With the long ones early, no core idles at the end.

mod budget;
mod cache;
mod drivers;
mod install;
mod lifecycle;
mod matrix;
mod moving;
mod support;
