//! The port on which a daemon answers its peers.

use std::collections::VecDeque;
use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::holdings::Holdings;
use super::key::PeerKey;
use super::link::{Interrupt, Link};
use super::sender;
use crate::sys::sync::Mutex;

/// Connections that have not shown the key yet. One more ends the oldest, so that idle ones
/// keep no peer out.
const MAX_STRANGERS: usize = 64;
const MAX_CONNECTIONS: usize = 512;

/// Gives the VM of a name.
pub type Directory = Box<dyn Fn(&str) -> Option<Arc<Holdings>> + Send + Sync>;

pub struct Listener {
    socket: TcpListener,
    key: PeerKey,
}

struct Shared {
    key: PeerKey,
    directory: Directory,
    strangers: Mutex<VecDeque<Arc<Interrupt>>>,
}

impl Listener {
    pub fn bind(address: SocketAddr, key: PeerKey) -> io::Result<Self> {
        let socket = TcpListener::bind(address)?;
        // Connections inherit it. In the sandbox it could not be set.
        rustix::net::sockopt::set_tcp_nodelay(&socket, true)?;
        Ok(Self { socket, key })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Answers for as long as the process lives.
    pub fn start(self, directory: Directory) -> io::Result<()> {
        let shared = Arc::new(Shared {
            key: self.key,
            directory,
            strangers: Mutex::default(),
        });
        thread::Builder::new()
            .name("peer-listener".to_owned())
            .spawn(move || {
                loop {
                    if let Err(error) = self
                        .socket
                        .accept()
                        .and_then(|(socket, from)| shared.admit(socket, from))
                    {
                        log::warn!("cannot accept a peer's connection: {error}");
                        thread::sleep(Duration::from_millis(200));
                    }
                }
            })?;
        Ok(())
    }
}

impl Shared {
    fn admit(self: &Arc<Self>, socket: TcpStream, from: SocketAddr) -> io::Result<()> {
        if Arc::strong_count(self) > MAX_CONNECTIONS {
            return Err(io::Error::other(format!(
                "there are {MAX_CONNECTIONS} already"
            )));
        }
        let (shared, interrupt) = (Arc::clone(self), Interrupt::new()?);
        let mut strangers = self.strangers.lock();
        strangers.push_back(Arc::clone(&interrupt));
        let surplus = strangers.len().saturating_sub(MAX_STRANGERS);
        strangers
            .drain(..surplus)
            .for_each(|oldest| oldest.cancel());
        drop(strangers);
        let serve = move || shared.serve(socket, from, &interrupt);
        thread::Builder::new()
            .name("peer".to_owned())
            .spawn(serve)
            .map(drop)
    }

    fn serve(&self, socket: TcpStream, from: SocketAddr, interrupt: &Arc<Interrupt>) {
        let link =
            (self.key.server()).and_then(|tls| Link::open(socket, tls, Arc::clone(interrupt)));
        self.strangers
            .lock()
            .retain(|other| !Arc::ptr_eq(other, interrupt));
        match link {
            Ok(mut link) => {
                if let Err(error) = sender::answer(
                    &mut link,
                    &from.ip().to_string(),
                    interrupt,
                    &self.directory,
                ) {
                    log::warn!("gave up on the peer at {from}: {error}");
                }
            }
            Err(error) => log::warn!("turned away {from} at the peer port: {error}"),
        }
    }
}
