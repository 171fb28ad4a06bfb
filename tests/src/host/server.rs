//! Another program that serves from a scratch folder.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use anyhow::{Result, ensure};
use tempfile::TempDir;

use super::wait;

/// Killed and cleared away on drop.
pub struct Server {
    child: Child,
    dir: TempDir,
}

impl Server {
    /// Runs `command` in `dir`, where it must listen on `socket` and then write the file `pid`.
    /// Fails with the program's words if it ends first.
    pub fn spawn(name: &str, command: &mut Command, dir: TempDir) -> Result<Self> {
        let [log, pid] = ["log", "pid"].map(|file| dir.path().join(file));
        command.current_dir(&dir);
        command.stdin(Stdio::null()).stderr(File::create(&log)?);
        let mut server = Self {
            child: command.spawn()?,
            dir,
        };
        wait::until(&format!("{name} to serve"), 30, || {
            pid.exists() || !matches!(server.child.try_wait(), Ok(None))
        })?;
        ensure!(pid.exists(), "{}", fs::read_to_string(log)?.trim());
        Ok(server)
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn socket(&self) -> PathBuf {
        self.dir.path().join("socket")
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Both fail only if the process is gone already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
