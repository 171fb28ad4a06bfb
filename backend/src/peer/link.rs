//! One TLS connection to a peer. Every wait has an end, and another thread can cut it short.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustls::{AlertDescription, Connection};

use super::message::{MAX_MESSAGE, Message};
use crate::sys::wakeup::Wakeup;

/// For the handshake, and again for the first message and its answer.
pub const GREETING: Duration = Duration::from_secs(5);
/// After that, a peer that takes or says nothing for so long counts as gone. It is longer than
/// a write waits for room.
pub const SILENCE: Duration = Duration::from_secs(15);

/// Ends a wait for a message, or, once cancelled, all use of a link.
pub struct Interrupt {
    wakeup: Wakeup,
    is_cancelled: AtomicBool,
}

impl Interrupt {
    pub fn new() -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            wakeup: Wakeup::new()?,
            is_cancelled: AtomicBool::new(false),
        }))
    }

    pub fn ring(&self) {
        self.wakeup.ring();
    }

    pub fn cancel(&self) {
        self.is_cancelled.store(true, Release);
        self.ring();
    }

    pub fn check(&self) -> io::Result<()> {
        match self.is_cancelled.load(Acquire) {
            true => Err(io::Error::other("it was called off")),
            false => Ok(()),
        }
    }
}

/// What a conversation needs of a link.
pub trait Channel {
    fn send(&mut self, message: &Message<'_>) -> io::Result<()>;

    /// `None` after `time`, or an interrupt.
    fn receive(&mut self, time: Duration) -> io::Result<Option<Vec<u8>>>;

    /// The next message, which must come within `time`.
    fn expect(&mut self, time: Duration) -> io::Result<Vec<u8>> {
        let deadline = Instant::now() + time;
        while let Some(left) = deadline.checked_duration_since(Instant::now()) {
            if let Some(message) = self.receive(left)? {
                return Ok(message);
            }
        }
        Err(silent())
    }
}

pub fn silent() -> io::Error {
    io::Error::other("it does not answer")
}

pub struct Link {
    socket: TcpStream,
    tls: Connection,
    pub interrupt: Arc<Interrupt>,
    /// A ring has come that no wait for a message has ended for.
    was_rung: bool,
    /// The message that is arriving, with its length, and how much of it has.
    inbox: Vec<u8>,
    arrived: usize,
}

impl Link {
    /// Returns once the other side has shown that it has the key.
    pub fn open(socket: TcpStream, tls: Connection, interrupt: Arc<Interrupt>) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        let mut link = Self {
            socket,
            tls,
            interrupt,
            was_rung: false,
            inbox: vec![0; 4],
            arrived: 0,
        };
        let deadline = Instant::now() + GREETING;
        while link.tls.is_handshaking() {
            link.flush()?;
            if Instant::now() >= deadline {
                return Err(silent());
            } else if !link.fill()? {
                link.wait(PollFlags::IN, deadline)?;
            }
        }
        link.flush().map(|()| link)
    }

    fn wait(&mut self, events: PollFlags, deadline: Instant) -> io::Result<()> {
        let left = Timespec::try_from(deadline.saturating_duration_since(Instant::now())).ok();
        let mut sources = [
            PollFd::new(&self.socket, events),
            PollFd::new(&self.interrupt.wakeup, PollFlags::IN),
        ];
        rustix::io::retry_on_intr(|| poll(&mut sources, left.as_ref()))?;
        if !sources[1].revents().is_empty() {
            self.interrupt.wakeup.clear();
            self.was_rung = true;
        }
        self.interrupt.check()
    }

    fn flush(&mut self) -> io::Result<()> {
        let mut deadline = Instant::now() + SILENCE;
        while self.tls.wants_write() {
            match self.tls.write_tls(&mut self.socket) {
                Ok(_) => deadline = Instant::now() + SILENCE,
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                Err(_) if Instant::now() >= deadline => return Err(silent()),
                Err(_) => self.wait(PollFlags::OUT, deadline)?,
            }
        }
        Ok(())
    }

    /// Returns whether the socket had anything.
    fn fill(&mut self) -> io::Result<bool> {
        match self.tls.read_tls(&mut self.socket) {
            Ok(0) => return Err(io::Error::new(ErrorKind::UnexpectedEof, "it hung up")),
            Ok(_) => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
            Err(error) => return Err(error),
        }
        let Err(error) = self.tls.process_new_packets() else {
            return Ok(true);
        };
        // The alert is a courtesy.
        let _ = self.tls.write_tls(&mut self.socket);
        Err(io::Error::other(match error {
            rustls::Error::InvalidCertificate(_)
            | rustls::Error::AlertReceived(AlertDescription::UnknownCA) => {
                "it has another peer-key".to_owned()
            }
            error => format!("TLS failed: {error}"),
        }))
    }

    /// A whole message, if rustls has the rest of one.
    fn take(&mut self) -> io::Result<Option<Vec<u8>>> {
        loop {
            match self.tls.reader().read(&mut self.inbox[self.arrived..]) {
                Ok(0) => return Err(io::Error::new(ErrorKind::UnexpectedEof, "it hung up")),
                Ok(len) => self.arrived += len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
                Err(error) => return Err(error),
            }
            if let (&[a, b, c, d], 4) = (&self.inbox[..], self.arrived) {
                let len = u32::from_le_bytes([a, b, c, d]) as usize;
                if !(1..=MAX_MESSAGE).contains(&len) {
                    return Err(io::Error::other(format!(
                        "it sent a message of {len} bytes"
                    )));
                }
                self.inbox.resize(4 + len, 0);
            } else if self.arrived == self.inbox.len() {
                self.arrived = 0;
                let mut message = std::mem::replace(&mut self.inbox, vec![0; 4]);
                message.drain(..4);
                return Ok(Some(message));
            }
        }
    }
}

impl Channel for Link {
    fn send(&mut self, message: &Message<'_>) -> io::Result<()> {
        self.interrupt.check()?;
        let body = message.encode();
        let bytes = [&(body.len() as u32).to_le_bytes(), &body[..]].concat();
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            rest = &rest[self.tls.writer().write(rest)?..];
            self.flush()?;
        }
        Ok(())
    }

    fn receive(&mut self, time: Duration) -> io::Result<Option<Vec<u8>>> {
        let deadline = Instant::now() + time;
        loop {
            self.interrupt.check()?;
            if let Some(message) = self.take()? {
                return Ok(Some(message));
            } else if self.fill()? {
                continue;
            } else if std::mem::take(&mut self.was_rung) || Instant::now() >= deadline {
                return Ok(None);
            }
            self.wait(PollFlags::IN, deadline)?;
        }
    }
}
