//! Moving a VM's pages between daemons, and to and from its sealed images.
//!
//! The destination pulls. When a front end connects, it asks its `peers` for a VM of that name,
//! and its `receiver` follows the one that has it. The source's `listener` hands the link to a
//! `sender`, which keeps the copy level with the store, and tells the destination whenever
//! the copy is a whole generation. Nothing here decides who may see the pages: the device does
//! that, by the guest's proof.

pub mod dialer;
mod followers;
mod holdings;
mod key;
mod link;
pub mod listener;
mod message;
mod peers;
mod progress;
#[cfg(any(test, fuzzing))]
pub mod properties;
mod receiver;
mod sender;

pub use self::holdings::Holdings;
pub use self::key::PeerKey;
pub use self::link::Interrupt;
pub use self::message::Purpose;
pub use self::peers::{MAX_PEERS, Offered, Peers};
pub use self::progress::Phase;
pub use self::receiver::{Customer, Wish, receive, restore};
