//! The pages of guests that were saved, *sealed* in a file until they are restored.
//!
//! The file is a label that lists the *images*, and then those, with holes between them. An
//! image is on the disk before the label names it. There is one file for a VM, opened at the
//! start, because the sandbox lets the daemon make none.

mod image;
mod shelf;

pub use self::shelf::{Found, Limits, Vault};
