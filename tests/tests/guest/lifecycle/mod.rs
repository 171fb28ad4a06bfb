//! Guests and daemons that boot, restart, pause and change their RAM.

mod boot;
mod memory;
mod monitor;
mod restart;
