//! Two daemons that are each other's peer, and serve one migratable VM.

use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::Result;

use super::process::Daemon;
use super::relay::Relay;

pub fn write_key(path: &Path, bytes: &[u8]) -> Result<()> {
    let mut options = OpenOptions::new();
    let options = options.write(true).create(true).truncate(true).mode(0o600);
    Ok(options.open(path)?.write_all(bytes)?)
}

impl Daemon {
    /// One with a migratable VM, a peer port and the key that all such have, not yet started.
    pub fn peer(args: &[&str]) -> Result<Self> {
        let mut daemon = Self::new(args)?;
        let key = daemon.disk.path().join("peer.key");
        write_key(&key, &[0x5a; 32])?;
        let flags = [
            "--migratable",
            "--peer-listen",
            "127.0.0.1:0",
            "--peer-key",
            &key.to_string_lossy(),
        ];
        daemon.args.extend(flags.map(String::from));
        Ok(daemon)
    }
}

pub struct Pair {
    pub daemons: [Daemon; 2],
    /// Each leads to the daemon of its index.
    pub relays: [Relay; 2],
}

impl Pair {
    /// Starts neither.
    pub fn new(args: [&[&str]; 2]) -> Result<Self> {
        let mut pair = Self {
            daemons: [Daemon::peer(args[0])?, Daemon::peer(args[1])?],
            relays: [Relay::new()?, Relay::new()?],
        };
        for (daemon, relay) in pair.daemons.iter_mut().zip(pair.relays.iter().rev()) {
            daemon
                .args
                .extend(["--peer".to_owned(), relay.address.to_string()]);
        }
        Ok(pair)
    }

    pub fn spawn(args: [&[&str]; 2]) -> Result<Self> {
        let mut pair = Self::new(args)?;
        pair.restart(0)
            .and_then(|()| pair.restart(1))
            .map(|()| pair)
    }

    pub fn kill(&mut self, index: usize) {
        // Its port may go to another process.
        self.relays[index].point_at(None);
        self.daemons[index].kill();
    }

    /// Kills the daemon if it runs, and starts it.
    pub fn restart(&mut self, index: usize) -> Result<()> {
        self.kill(index);
        self.daemons[index].start()?;
        self.relays[index].point_at(Some(self.daemons[index].peer_address()?));
        Ok(())
    }

    pub fn logs(&self) -> String {
        format!(
            "--- daemon 0 ---\n{}--- daemon 1 ---\n{}",
            self.daemons[0].log(),
            self.daemons[1].log()
        )
    }
}
