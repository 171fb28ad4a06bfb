//! The vhost-user-blk device in front of a store.
//!
//! `vhost` serves the socket, and gives a connection's rings to the threads of `queue`.
//! Those take each request from its ring, have `request` check it and carry it out, and
//! complete it. Imports point the same way.

mod error;
#[cfg(any(test, fuzzing))]
pub mod properties;
mod queue;
mod request;
mod stats;
mod vhost;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub use self::error::Refusal;
pub use self::stats::{Histogram, Pressure, Traffic};
pub use self::vhost::server::Server;
use crate::store::Store;
pub use crate::sys::listener::{Socket, SocketError};
use crate::sys::sync::Mutex;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Queue threads, from 1 to the number of queues. They exist while a front end
    /// is connected, and sleep unless their queues are used.
    pub threads: usize,
    /// The longest that a queue thread spins for the next request.
    pub poll_max: Duration,
    /// Keep pages when their front end exits, and show them to the next.
    pub retain: bool,
}

/// What lasts from one connection to the next.
pub struct Device {
    pub store: Arc<Store>,
    /// One for each queue thread.
    pub traffic: Vec<Arc<Traffic>>,
    options: Options,
    connected: AtomicBool,
    pressure: Arc<Mutex<Option<Pressure>>>,
}

impl Device {
    pub fn new(store: Store, options: Options) -> Self {
        let traffic = (0..options.threads).map(|_| Arc::default()).collect();
        Self {
            store: Arc::new(store),
            traffic,
            options,
            connected: AtomicBool::new(false),
            pressure: Arc::default(),
        }
    }

    /// `None` unless a driver has reported over the present connection.
    pub fn pressure(&self) -> Option<Pressure> {
        *self.pressure.lock()
    }

    pub fn is_connected(&self) -> bool {
        self.connected.load(Relaxed)
    }
}
