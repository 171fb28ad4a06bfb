//! A QEMU process, its logs and its sockets.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::qmp::Qmp;
use super::shell::Shell;
use crate::host::command::allow_inspection;
use crate::host::wait;

/// Killed and cleared away on drop.
pub struct Qemu {
    child: Child,
    dir: TempDir,
}

impl Qemu {
    /// The guest starts paused, so that none of its output is sent before we listen.
    pub(super) fn spawn(mut command: Command, dir: TempDir) -> Result<Self> {
        let at = dir.path().display();
        command.args(["-S", "-serial", &format!("file:{at}/kernel.log")]);
        command.args(["-serial", &format!("unix:{at}/shell,server=on,wait=off")]);
        command.args(["-qmp", &format!("unix:{at}/qmp,server=on,wait=off")]);
        let log = File::create(dir.path().join("qemu.log"))?;
        allow_inspection(&mut command)
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log);
        let child = command.spawn().context("starting QEMU")?;
        Ok(Self { child, dir })
    }

    /// QEMU serves one such client at a time.
    pub fn connect_qmp(&mut self) -> Result<Qmp> {
        Qmp::new(self.connect("qmp")?).with_context(|| self.logs())
    }

    pub(super) fn connect_shell(&mut self) -> Result<Shell> {
        Shell::new(self.connect("shell")?)
    }

    fn connect(&mut self, name: &str) -> Result<UnixStream> {
        let path = self.path(name);
        let mut stream = None;
        wait::until("QEMU to listen", 60, || {
            stream = UnixStream::connect(&path).ok();
            stream.is_some() || !matches!(self.child.try_wait(), Ok(None))
        })?;
        stream.with_context(|| format!("QEMU exited: {}", self.log()))
    }

    /// A place in its own folder.
    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The file behind the guest's RAM.
    pub fn ram(&self) -> Result<PathBuf> {
        let is_ram = |path: &PathBuf| {
            fs::read_link(path)
                .is_ok_and(|to| to.to_string_lossy().contains("memory-backend-memfd"))
        };
        let mut files = fs::read_dir(format!("/proc/{}/fd", self.pid()))?
            .flatten()
            .map(|entry| entry.path());
        files.find(is_ram).context("no memfd")
    }

    /// What the host holds of all the guest's RAM, as its kernel counts it.
    pub fn resident_bytes(&self) -> Result<u64> {
        let mut blocks = BTreeMap::new();
        for file in fs::read_dir(format!("/proc/{}/fd", self.pid()))?.flatten() {
            let name = fs::read_link(file.path()).unwrap_or_default();
            if name.to_string_lossy().contains("memory-backend-memfd") {
                let status = fs::metadata(file.path())?;
                blocks.insert(status.ino(), status.blocks());
            }
        }
        Ok(blocks.values().sum::<u64>() * 512)
    }

    /// What QEMU itself has printed.
    pub fn log(&self) -> String {
        self.read("qemu.log")
    }

    /// The guest's console, over all its boots.
    pub fn kernel_log(&self) -> String {
        self.read("kernel.log")
    }

    /// QEMU's log and the end of the kernel's, to explain a failure.
    pub(super) fn logs(&self) -> String {
        let kernel = self.kernel_log();
        let lines: Vec<_> = kernel.lines().collect();
        let tail = lines[lines.len().saturating_sub(80)..].join("\n");
        format!("--- QEMU log ---\n{}--- kernel log ---\n{tail}", self.log())
    }

    fn read(&self, name: &str) -> String {
        let bytes = fs::read(self.path(name)).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

impl Drop for Qemu {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.logs());
        }
        // Both fail only if the process is gone already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
