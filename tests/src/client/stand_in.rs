//! A process in the place of QEMU. The daemon sees it connect and exit, while the test holds
//! the conversation.

use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command};

use anyhow::{Context, Result};
use vmm_sys_util::sock_ctrl_msg::ScmSocket;

use super::raw::{Device, Memory};
use crate::host::built;

/// Hangs up and exits on drop.
pub struct StandIn {
    device: Option<Device>,
    process: Child,
    line: UnixStream,
}

impl StandIn {
    pub fn spawn() -> Result<Self> {
        let (line, theirs) = UnixStream::pair()?;
        let mut command = Command::new(built::program("connector")?);
        Ok(Self {
            device: None,
            process: command.stdin(OwnedFd::from(theirs)).spawn()?,
            line,
        })
    }

    /// Hangs up first, if it is connected.
    pub fn connect(&mut self, socket: &Path, memory: &Memory) -> Result<&Device> {
        self.hang_up();
        writeln!(self.line, "{}", socket.display())?;
        let connection = self.line.recv_with_fd(&mut [0])?.1;
        let connection = OwnedFd::from(connection.context("nothing listens")?);
        Ok(self.device.insert(Device::over(connection.into(), memory)?))
    }

    /// The descriptor came without `CLOEXEC`, so other processes of the tests may have it too.
    fn hang_up(&mut self) {
        self.device.take().inspect(Device::hang_up);
    }

    pub fn device(&mut self) -> Result<&mut Device> {
        self.device.as_mut().context("it is not connected")
    }
}

impl Drop for StandIn {
    fn drop(&mut self) {
        // Both fail only if the process is gone already.
        let _ = self.process.kill();
        let _ = self.process.wait();
        self.hang_up();
    }
}
