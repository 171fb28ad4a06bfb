//! Which states of a guest the store's pages belong to.
//!
//! A guest can be saved whenever its device is stopped, and resumed any number of times,
//! anywhere. So the first request after each stop begins a new *generation*, with a random
//! *mark* that the device writes into the guest's RAM. A guest that resumes shows that mark
//! as its *proof*.
//!
//! QEMU starts the device of a guest that it has saved, too, when it reconnects. The requests
//! that were waiting then change the store, and the restored guest will repeat them. So the
//! last few generations are remembered, with the slots that have changed since, until the guest
//! makes a new request.

mod file;
mod history;
mod mark;
mod recorder;

pub use self::history::{Generation, History};
pub use self::mark::{Mark, Place, Proof, STAMP_BIT, WORDS};
pub use self::recorder::Lineage;
