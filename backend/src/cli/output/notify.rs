//! Telling systemd how the daemon is doing.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

/// Connected at the start, since the sandbox would forbid it later.
pub struct Notifier(Option<UnixDatagram>);

impl Notifier {
    pub fn connect() -> Self {
        let connect = |name: std::ffi::OsString| {
            let address = match name.as_bytes().strip_prefix(b"@") {
                Some(name) => SocketAddr::from_abstract_name(name)?,
                None => SocketAddr::from_pathname(name)?,
            };
            let socket = UnixDatagram::unbound()?;
            socket.connect_addr(&address).map(|()| socket)
        };
        let socket = std::env::var_os("NOTIFY_SOCKET").map(connect).transpose();
        Self(
            socket
                .inspect_err(|error| log::warn!("cannot reach the service manager: {error}"))
                .unwrap_or_default(),
        )
    }

    pub fn send(&self, message: &str) {
        if let Some(Err(error)) = self
            .0
            .as_ref()
            .map(|socket| socket.send(message.as_bytes()))
        {
            log::warn!("cannot notify the service manager: {error}");
        }
    }
}
