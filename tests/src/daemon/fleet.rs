//! One daemon that serves many VMs from a config file.

use std::fs;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use rustix::process::{Pid, Signal, kill_process};

use super::process::Daemon;
use crate::client::{self, Options, Queue};
use crate::host::wait;

pub struct Fleet {
    pub daemon: Daemon,
}

impl Fleet {
    /// Starts nothing. `config` follows three lines that name the daemon's folders.
    pub fn new(config: &str) -> Result<Self> {
        let mut daemon = Daemon::new(&[])?;
        daemon.config = Some(daemon.disk.path().join("pagepress.toml"));
        let fleet = Self { daemon };
        fleet.write(config)?;
        Ok(fleet)
    }

    pub fn spawn(config: &str) -> Result<Self> {
        let mut fleet = Self::new(config)?;
        fleet.daemon.start()?;
        Ok(fleet)
    }

    /// Replaces the file, as an editor does.
    pub fn write(&self, config: &str) -> Result<()> {
        let Daemon {
            ram,
            state_dir,
            spill,
            disk,
            ..
        } = &self.daemon;
        let sockets = ram.path().join("sockets");
        let draft = disk.path().join("draft");
        fs::write(
            &draft,
            format!(
                "socket-dir = {sockets:?}\nstate-dir = {state_dir:?}\nspill-dir = {spill:?}\n{config}"
            ),
        )?;
        Ok(fs::rename(draft, disk.path().join("pagepress.toml"))?)
    }

    /// Writes the file and sends SIGHUP. Fails with the daemon's words if it refuses.
    pub fn reload(&self, config: &str) -> Result<()> {
        self.write(config)?;
        let before = self.daemon.log().len();
        let pid = Pid::from_raw(self.daemon.pid()? as i32).expect("a child has an id");
        kill_process(pid, Signal::HUP)?;
        wait::until("the reload", 30, || {
            self.daemon.log()[before..].contains("reloaded")
        })?;
        let log = self.daemon.log();
        ensure!(
            !log[before..].contains("not reloaded"),
            "{}",
            &log[before..]
        );
        Ok(())
    }

    pub fn socket(&self, vm: &str) -> PathBuf {
        self.daemon.ram.path().join(format!("sockets/{vm}.sock"))
    }

    /// A small libblkio client.
    pub fn connect(&self, vm: &str) -> Result<Queue> {
        let options = Options {
            depth: 4,
            ..Options::default()
        };
        Ok(client::connect_with(&self.socket(vm), options)?.remove(0))
    }
}
