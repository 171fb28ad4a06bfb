//! Disks that are cached on the host.

mod budget;
mod helper;
mod integrity;
mod reading;
