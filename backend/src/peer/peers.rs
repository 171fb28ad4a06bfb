//! Asking the other daemons for a VM.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use super::dialer::{self, Line};
use super::key::PeerKey;
use super::link::{Channel, GREETING, Interrupt, Link};
use super::message::{Message, Offer, Purpose};
use crate::sys::sync::Mutex;

/// Each is asked by a thread of its own.
pub const MAX_PEERS: usize = 256;
/// How soon a question that is no longer wanted is given up.
const GLANCE: Duration = Duration::from_millis(10);

struct Peer {
    address: String,
    /// `None` to connect from this process.
    line: Option<Line>,
    key: PeerKey,
    /// Why it did not answer when it was last asked.
    trouble: Mutex<Option<String>>,
}

#[derive(Clone, Default)]
pub struct Peers(Vec<Arc<Peer>>);

/// A peer that waits to send the pages.
pub struct Offered {
    pub address: String,
    pub(super) offer: Offer,
    pub(super) link: Link,
}

#[derive(Default)]
pub struct Answers {
    pub offered: Option<Offered>,
    /// The peers that might have the pages for all we know, and why we don't.
    pub unheard: Vec<(String, io::Error)>,
}

impl Peers {
    /// Starts the process that dials them.
    pub fn start(addresses: &[String], key: &PeerKey) -> io::Result<Self> {
        let lines = match addresses {
            [] => Vec::new(),
            _ => dialer::start(addresses)?,
        };
        Ok(Self::new(addresses, lines.into_iter(), key))
    }

    /// For a process that may make sockets.
    pub fn direct(addresses: &[String], key: &PeerKey) -> Self {
        Self::new(addresses, std::iter::empty(), key)
    }

    fn new(addresses: &[String], mut lines: impl Iterator<Item = Line>, key: &PeerKey) -> Self {
        let peer = |address: &String| {
            Arc::new(Peer {
                address: address.clone(),
                line: lines.next(),
                key: key.clone(),
                trouble: Mutex::default(),
            })
        };
        Self(addresses.iter().map(peer).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Each one's address, and why it did not answer when it was last asked.
    pub fn troubles(&self) -> impl Iterator<Item = (&str, Option<String>)> {
        self.0
            .iter()
            .map(|peer| (&*peer.address, peer.trouble.lock().clone()))
    }

    /// Asks them all for a name that no VM has.
    pub fn check(&self) {
        self.ask("", Purpose::Follow, || false);
    }

    /// Asks all at once, and returns as soon as no better answer can come. `None` if the
    /// question `is_withdrawn` first.
    pub fn ask(
        &self,
        name: &str,
        purpose: Purpose,
        is_withdrawn: impl Fn() -> bool,
    ) -> Option<Answers> {
        let (tell, hear) = mpsc::channel();
        let mut answers = Answers::default();
        for peer in &self.0 {
            let (theirs, name, tell) = (Arc::clone(peer), name.to_owned(), tell.clone());
            let ask = move || drop(tell.send((theirs.address.clone(), theirs.ask(&name, purpose))));
            if let Err(error) = std::thread::Builder::new()
                .name("peer".to_owned())
                .spawn(ask)
            {
                answers.unheard.push((peer.address.clone(), error));
            }
        }
        drop(tell);
        while !is_withdrawn() {
            match hear.recv_timeout(GLANCE) {
                Ok((_, Ok(None))) | Err(RecvTimeoutError::Timeout) => {}
                Ok((address, Err(error))) => answers.unheard.push((address, error)),
                Ok((_, Ok(Some(offered)))) => {
                    // A guest that is paused may be one that has moved on already.
                    if answers.offered.insert(offered).offer.is_running
                        || purpose != Purpose::Follow
                    {
                        return Some(answers);
                    }
                }
                Err(RecvTimeoutError::Disconnected) => return Some(answers),
            }
        }
        None
    }

    /// Says it to all, and waits for none.
    pub fn tell(&self, name: &str, purpose: Purpose) {
        self.ask(name, purpose, || true);
    }
}

impl Peer {
    fn ask(&self, name: &str, purpose: Purpose) -> io::Result<Option<Offered>> {
        let outcome = self.greet(name, purpose);
        *self.trouble.lock() = outcome.as_ref().err().map(io::Error::to_string);
        outcome
    }

    fn greet(&self, name: &str, purpose: Purpose) -> io::Result<Option<Offered>> {
        let socket =
            (self.line.as_ref()).map_or_else(|| dialer::connect(&self.address), Line::dial)?;
        let mut link = Link::open(socket, self.key.client()?, Interrupt::new()?)?;
        link.send(&Message::Hello(purpose, name))?;
        match Message::decode(&link.expect(GREETING)?)? {
            Message::Absent => Ok(None),
            Message::Offer(offer) => Ok(Some(Offered {
                address: self.address.clone(),
                offer,
                link,
            })),
            other => Err(other.unexpected()),
        }
    }
}
