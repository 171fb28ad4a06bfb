//! The thread that serves one front end after another on a socket.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use vhost::vhost_user::{Error as VhostError, Listener};
use vhost_user_backend::{Error as DaemonError, ShutdownHandle};

use super::ownership::{Admission, watch_owner};
use super::peer;
use super::session::{DRAIN_TIME, Session};
use crate::device::state::Device;
use crate::store::Tenancy;
use crate::sys::listener::Socket;
use crate::sys::sync::Mutex;

/// The pause after a failure such as running out of descriptors.
const RETRY_AFTER: Duration = Duration::from_millis(200);

#[derive(Default)]
struct Current {
    stopping: bool,
    session: Option<(Arc<Session>, ShutdownHandle)>,
}

struct Acceptor {
    device: Arc<Device>,
    socket: Socket,
    current: Mutex<Current>,
    stop: std::os::fd::OwnedFd,
}

/// Stops on drop: it finishes the requests under way and hangs up. The pages stay.
pub struct Server {
    acceptor: Arc<Acceptor>,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    pub fn start(device: Arc<Device>, socket: Socket) -> io::Result<Self> {
        let mut listener = Listener::from(socket.listener.try_clone()?);
        let stop = eventfd(0, EventfdFlags::CLOEXEC)?;
        let acceptor = Arc::new(Acceptor {
            device,
            socket,
            current: Mutex::default(),
            stop,
        });
        // Nobody may see, even in the metrics, what a dead process left.
        watch_owner(&acceptor.device)?;
        let shared = Arc::clone(&acceptor);
        let thread = std::thread::Builder::new()
            .name("accept".to_owned())
            .spawn(move || {
                while !shared.current.lock().stopping {
                    if let Err(error) = shared.next(&mut listener) {
                        log::error!(
                            "{}: cannot serve a front end: {error}",
                            shared.device.store.name()
                        );
                        std::thread::sleep(RETRY_AFTER);
                    }
                }
            })?;
        Ok(Self {
            acceptor,
            thread: Some(thread),
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let mut current = self.acceptor.current.lock();
        current.stopping = true;
        if let Some((session, connection)) = current.session.take() {
            session.close(DRAIN_TIME);
            connection.shutdown();
        }
        drop(current);
        // Neither can fail in a way that is left to mend.
        let _ = rustix::io::write(&self.acceptor.stop, &1u64.to_ne_bytes());
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Acceptor {
    /// Waits for a front end, the owner's exit or the stop, and deals with it.
    fn next(&self, listener: &mut Listener) -> io::Result<()> {
        let owner = watch_owner(&self.device)?;
        let sources = [
            Some(self.socket.listener.as_fd()),
            Some(self.stop.as_fd()),
            owner.as_ref().map(AsFd::as_fd),
        ];
        let mut events: Vec<_> = sources
            .iter()
            .flatten()
            .map(|fd| PollFd::new(fd, PollFlags::IN))
            .collect();
        rustix::io::retry_on_intr(|| poll(&mut events, None))?;
        if events[1..].iter().all(|event| event.revents().is_empty()) {
            self.serve(listener)?;
        }
        Ok(())
    }

    fn serve(&self, listener: &mut Listener) -> io::Result<()> {
        let (device, store) = (&self.device, &self.device.store);
        let address = rustix::net::getsockname(&self.socket.listener)?;
        let (session, mut daemon) = Session::open(device)?;
        daemon
            .start(listener)
            .map_err(|error| io::Error::other(error.to_string()))?;
        let peer = peer::connected_to(&address);
        let admission = peer
            .as_ref()
            .ok()
            .and_then(|&peer| Admission::new(device, peer));
        let admission = session.admission.get_or_init(|| admission.map(Mutex::new));

        let mut current = self.current.lock();
        match daemon.shutdown_handle() {
            Some(connection) if admission.is_some() && !current.stopping => {
                current.session = Some((Arc::clone(&session), connection));
                device.connected.store(true, Relaxed);
            }
            _ => daemon.request_shutdown(),
        }
        drop(current);
        let outcome = daemon.wait();
        session.close(Duration::ZERO);
        drop(daemon);
        let ended_by_peer = self.current.lock().session.take().is_some();
        device.reports.forget();
        device.connected.store(false, Relaxed);

        let has_used_store = admission
            .as_ref()
            .is_some_and(|admission| admission.lock().has_used_store());
        match outcome {
            Ok(())
            | Err(DaemonError::HandleRequest(
                VhostError::Disconnected | VhostError::PartialMessage,
            )) => {
                if has_used_store && ended_by_peer {
                    log::info!("{}: the front end hung up", store.name());
                    store.set_tenancy(Tenancy {
                        attached: false,
                        ..store.tenancy()
                    })?;
                }
            }
            Err(error) => log::error!(
                "{}: dropped the front end: {error} (if QEMU's guest RAM is not shared, give its memory backend share=on)",
                store.name()
            ),
        }
        peer.map(drop)
    }
}
