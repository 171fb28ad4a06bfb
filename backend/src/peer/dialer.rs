//! A small process that connects to peers, so that the daemon needs no right to make sockets.
//!
//! It is given no key and no pages, and dials only the addresses that it was started with. For each
//! of those it has a Unix socket to the daemon. A byte from there asks for a connection, and
//! the answer is its descriptor, or the reason why there is none.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rustix::io::retry_on_intr;
use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketFlags, SocketType, recvmsg, sendmsg, socketpair,
};

use crate::sys::sync::Mutex;

/// The hidden command that runs [`serve`].
pub const COMMAND: &str = "dial";
const CONNECT_TIME: Duration = Duration::from_secs(3);

/// The daemon's end, for one peer.
pub struct Line {
    socket: OwnedFd,
    /// Held for a dial. It has when the last one failed, and why.
    failure: Mutex<Option<(Instant, String)>>,
}

impl Line {
    pub fn dial(&self) -> io::Result<TcpStream> {
        let asked_at = Instant::now();
        let mut failure = self.failure.lock();
        // Many VMs may ask a dead peer at once, and one wait will do for them all.
        if let Some((_, cause)) = failure.as_ref().filter(|failure| failure.0 > asked_at) {
            return Err(io::Error::other(cause.clone()));
        }
        let answer = send(&self.socket, b"?", None).and_then(|()| receive(&self.socket));
        let cause = match answer {
            Ok((_, Some(socket))) => return Ok(socket.into()),
            Ok((cause, None)) => cause,
            Err(_) => "the process that dials peers has ended; restart the daemon".to_owned(),
        };
        *failure = Some((Instant::now(), cause.clone()));
        Err(io::Error::other(cause))
    }
}

/// Starts the process, which ends when this one does. Returns a line for each address.
pub fn start(addresses: &[String]) -> io::Result<Vec<Line>> {
    let pair = || {
        socketpair(
            AddressFamily::UNIX,
            SocketType::SEQPACKET,
            SocketFlags::CLOEXEC,
            None,
        )
    };
    let (ours, theirs) = pair()?;
    let mut command = Command::new(std::env::current_exe()?);
    command
        .args([COMMAND, "--"])
        .args(addresses)
        .env_remove("NOTIFY_SOCKET");
    command.stdin(theirs).stdout(Stdio::null()).spawn()?;
    let line = |_| {
        let (socket, theirs) = pair()?;
        send(&ours, b"+", Some(theirs.as_fd()))?;
        let failure = Mutex::default();
        Ok(Line { socket, failure })
    };
    addresses.iter().map(line).collect()
}

/// The process itself.
pub fn serve(addresses: &[String]) -> io::Result<()> {
    std::thread::scope(|scope| {
        for address in addresses {
            let line = (receive(io::stdin())?.1)
                .ok_or_else(|| io::Error::other("only the daemon runs this"))?;
            std::thread::Builder::new().spawn_scoped(scope, move || -> io::Result<()> {
                loop {
                    receive(&line)?;
                    match connect(address) {
                        Ok(socket) => send(&line, b"+", Some(socket.as_fd()))?,
                        Err(error) => send(&line, error.to_string().as_bytes(), None)?,
                    }
                }
            })?;
        }
        Ok(())
    })
}

/// A name is looked up each time, so a peer may move, or be unknown at the start.
pub fn connect(address: &str) -> io::Result<TcpStream> {
    let mut outcome = Err(io::Error::other("the name has no address"));
    for address in address.to_socket_addrs()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_TIME));
    }
    outcome.and_then(|socket| socket.set_nodelay(true).map(|()| socket))
}

fn send(socket: impl AsFd, bytes: &[u8], descriptor: Option<BorrowedFd<'_>>) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if descriptor.is_some() {
        control.push(SendAncillaryMessage::ScmRights(descriptor.as_slice()));
    }
    retry_on_intr(|| {
        sendmsg(
            &socket,
            &[IoSlice::new(bytes)],
            &mut control,
            SendFlags::NOSIGNAL,
        )
    })?;
    Ok(())
}

fn receive(socket: impl AsFd) -> io::Result<(String, Option<OwnedFd>)> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let (mut control, mut bytes) = (RecvAncillaryBuffer::new(&mut space), [0; 256]);
    let received = retry_on_intr(|| {
        recvmsg(
            &socket,
            &mut [IoSliceMut::new(&mut bytes)],
            &mut control,
            RecvFlags::CMSG_CLOEXEC,
        )
    })?;
    if received.bytes == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    let descriptor = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    Ok((
        String::from_utf8_lossy(&bytes[..received.bytes]).into_owned(),
        descriptor,
    ))
}
