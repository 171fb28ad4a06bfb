//! Guests and daemons that boot, restart, pause and change their RAM.

mod boot;
mod interruptions;
mod memory;
mod restart;
