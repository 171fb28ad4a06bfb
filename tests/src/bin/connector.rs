//! A process that a daemon takes for the front end: for each path on its standard input, which
//! is a Unix socket, it connects there and hands the connection back.

use std::io::BufRead;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;

use anyhow::Result;
use vmm_sys_util::sock_ctrl_msg::ScmSocket;

fn main() -> Result<()> {
    let parent = UnixStream::from(std::io::stdin().as_fd().try_clone_to_owned()?);
    for path in std::io::stdin().lock().lines() {
        let connection = UnixStream::connect(path?).ok();
        let descriptors: Vec<_> = connection.iter().map(AsRawFd::as_raw_fd).collect();
        parent.send_with_fds(&[&b"."[..]], &descriptors)?;
    }
    Ok(())
}
