//! The network between two daemons: a TCP relay on loopback that can be cut, and listened to.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::thread;

use anyhow::Result;

#[derive(Default)]
struct State {
    target: Option<SocketAddr>,
    is_cut: bool,
    sockets: Vec<Weak<TcpStream>>,
    /// All that has passed, either way, since it was asked for.
    heard: Option<Vec<u8>>,
}

/// Its address stays the same while the daemon behind it restarts.
pub struct Relay {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().expect("no thread panics with it")
}

impl Relay {
    pub fn new() -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let relay = Self {
            address: listener.local_addr()?,
            state: Arc::default(),
        };
        let weak = Arc::downgrade(&relay.state);
        thread::spawn(move || {
            for (near, state) in listener
                .incoming()
                .flatten()
                .map_while(|near| Some((near, weak.upgrade()?)))
            {
                join(near, &state);
            }
        });
        Ok(relay)
    }

    pub fn point_at(&self, target: Option<SocketAddr>) {
        lock(&self.state).target = target;
    }

    /// Ends every connection, and each new one until it is mended.
    pub fn cut(&self) {
        let mut state = lock(&self.state);
        state.is_cut = true;
        (state.sockets.iter().flat_map(Weak::upgrade)).for_each(|socket| end(&socket));
    }

    pub fn mend(&self) {
        lock(&self.state).is_cut = false;
    }

    /// What has passed since the last call.
    pub fn listen(&self) -> Vec<u8> {
        lock(&self.state)
            .heard
            .replace(Vec::new())
            .unwrap_or_default()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.cut();
        self.state = Arc::default();
        // It wakes the thread that accepts, which then ends.
        let _ = TcpStream::connect(self.address);
    }
}

fn join(near: TcpStream, shared: &Arc<Mutex<State>>) {
    let mut state = lock(shared);
    let Some(Ok(far)) = state
        .target
        .filter(|_| !state.is_cut)
        .map(TcpStream::connect)
    else {
        return;
    };
    let (near, far) = (Arc::new(near), Arc::new(far));
    for (from, to) in [(near.clone(), far.clone()), (far, near)] {
        state.sockets.push(Arc::downgrade(&from));
        let shared = Arc::clone(shared);
        thread::spawn(move || {
            let mut buffer = vec![0; 64 << 10];
            let _ = to.set_nodelay(true);
            while let Ok(len @ 1..) = (&*from).read(&mut buffer) {
                lock(&shared)
                    .heard
                    .iter_mut()
                    .for_each(|heard| heard.extend(&buffer[..len]));
                if (&*to).write_all(&buffer[..len]).is_err() {
                    break;
                }
            }
            end(&to);
        });
    }
}

fn end(socket: &TcpStream) {
    // It fails only if the other side has ended it first.
    let _ = socket.shutdown(Shutdown::Both);
}
