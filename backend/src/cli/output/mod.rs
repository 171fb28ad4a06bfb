//! What the program tells people, the log and systemd.

pub mod format;
pub mod logging;
pub mod notify;
