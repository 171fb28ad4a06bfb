//! Reading and moving a guest's `balloon`, over `qmp`.

mod balloon;
mod qmp;

pub use self::balloon::{Balloon, Endpoint};
