//! Finding the daemons and the VMs that a command is about.

pub mod daemons;
pub mod selection;
