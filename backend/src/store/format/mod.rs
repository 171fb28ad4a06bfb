//! The stored forms, and the files of the state directory. `docs/formats.md` has the layouts.

pub mod entry;
pub mod header;
pub mod header_file;
pub mod label;
pub mod mapping;
pub mod record;
pub mod state_dir;
