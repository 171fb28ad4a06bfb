//! Telling which process is at the other end of the socket, and whether it lives.

use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::{fs, io};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use crate::store::Owner;

/// The id of a process that our PID namespace cannot see. It has no start time either,
/// so all such processes are the same [`Owner`].
///
/// From Linux 6.9, the inode number of the socket's `SO_PEERPIDFD` would tell them apart.
/// But it has to outlast a restart, and the header has no field for it. If it took the
/// place of the start time, a daemon rolled back to an earlier release would take the
/// owner for a stranger, and wipe the swap of a running guest.
pub const UNSEEN: u32 = 0;

pub fn behind(connection: &UnixStream) -> io::Result<Owner> {
    let pid = peer_pid(connection.as_raw_fd())?;
    Ok(Owner {
        pid,
        started: start_time(pid),
    })
}

/// rustix's version cannot give the zero that stands for [`UNSEEN`].
fn peer_pid(socket: RawFd) -> io::Result<u32> {
    let mut peer = libc::ucred {
        pid: 0,
        uid: 0,
        gid: 0,
    };
    let mut len = size_of::<libc::ucred>() as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` bytes, which `peer` has.
    match unsafe {
        libc::getsockopt(
            socket,
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            (&raw mut peer).cast(),
            &mut len,
        )
    } {
        0 => Ok(peer.pid as u32),
        _ => Err(io::Error::last_os_error()),
    }
}

/// In clock ticks since boot; 0 if `/proc` hides the process.
fn start_time(pid: u32) -> u64 {
    let stat = fs::read(format!("/proc/{pid}/stat")).unwrap_or_default();
    // The second field is the program's name, in brackets, and may hold anything.
    let stat = String::from_utf8_lossy(&stat);
    let field = stat
        .rsplit_once(')')
        .and_then(|(_, rest)| rest.split_whitespace().nth(19));
    field.and_then(|ticks| ticks.parse().ok()).unwrap_or(0)
}

pub enum Liveness {
    /// The descriptor becomes readable when it exits.
    Alive(OwnedFd),
    Gone,
    Unknown,
}

pub fn liveness(owner: Owner) -> Liveness {
    let Some(pid) = Pid::from_raw(owner.pid as i32) else {
        return Liveness::Unknown;
    };
    match pidfd_open(pid, PidfdFlags::empty()) {
        Err(Errno::SRCH | Errno::INVAL | Errno::NOENT) => Liveness::Gone,
        Err(_) => Liveness::Unknown,
        Ok(process) => {
            let exited = poll(
                &mut [PollFd::new(&process, PollFlags::IN)],
                Some(&Timespec::default()),
            ) == Ok(1);
            let started = start_time(owner.pid);
            let replaced = started != 0 && owner.started != 0 && started != owner.started;
            if exited || replaced {
                Liveness::Gone
            } else {
                Liveness::Alive(process)
            }
        }
    }
}
