//! A `pagepress serve` process with folders of its own.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};
use tempfile::TempDir;

use super::metrics::Metrics;
use crate::host::command::{self, Ran};
use crate::host::{built, wait};

/// The space behind a file, or all that is in a folder.
pub fn allocated(path: &Path) -> Result<u64> {
    if !path.is_dir() {
        return Ok(path.metadata()?.blocks() * 512);
    }
    fs::read_dir(path)?
        .map(|entry| allocated(&entry?.path()))
        .sum()
}

/// Killed and cleared away on drop.
pub struct Daemon {
    /// Flags after the socket, state, spill and metrics ones. Read at each start.
    pub args: Vec<String>,
    /// The daemon's whole environment. Read at each start.
    pub env: Vec<(OsString, OsString)>,
    pub binary: PathBuf,
    /// A command to run it under, which must `exec` it.
    pub wrapper: Vec<String>,
    pub socket: PathBuf,
    pub state_dir: PathBuf,
    pub spill: PathBuf,
    /// A config file to serve, in place of those three.
    pub config: Option<PathBuf>,
    /// A folder in RAM; holds the socket, the state and the log.
    pub ram: TempDir,
    /// A folder on disk; holds the spill.
    pub disk: TempDir,
    running: Option<Child>,
    address: Option<SocketAddr>,
}

impl Daemon {
    /// Makes the folders and starts nothing.
    pub fn new(args: &[&str]) -> Result<Self> {
        let ram = TempDir::with_prefix_in("pagepress-test-", "/dev/shm")?;
        let disk = TempDir::with_prefix_in("pagepress-test-", "/var/tmp")?;
        Ok(Self {
            args: args.iter().map(|&arg| arg.to_owned()).collect(),
            env: Vec::new(),
            binary: built::daemon()?,
            wrapper: Vec::new(),
            socket: ram.path().join("vm.sock"),
            state_dir: ram.path().join("state"),
            spill: disk.path().join("spill"),
            config: None,
            ram,
            disk,
            running: None,
            address: None,
        })
    }

    pub fn spawn(args: &[&str]) -> Result<Self> {
        let mut daemon = Self::new(args)?;
        daemon.start()?;
        Ok(daemon)
    }

    /// Gives it a budget from its next start, and a monitor by `flag`: `--qmp` or `--qmp-listen`.
    /// Returns the path of that socket, which has `name`.
    pub fn set_budget(&mut self, budget: &str, flag: &str, name: &str) -> PathBuf {
        self.args.extend(["--budget", budget].map(String::from));
        self.set_monitor(flag, name)
    }

    /// The same without a budget.
    pub fn set_monitor(&mut self, flag: &str, name: &str) -> PathBuf {
        let monitor = self.ram.path().join(name);
        self.args
            .extend([flag, &monitor.to_string_lossy()].map(String::from));
        monitor
    }

    /// The command that [`Self::start`] runs.
    pub fn command(&self) -> Result<Command> {
        let mut words = self
            .wrapper
            .iter()
            .map(OsStr::new)
            .chain([self.binary.as_os_str()]);
        let mut command = Command::new(words.next().context("no program")?);
        command.args(words);
        command.env_clear().envs(self.env.iter().cloned());
        command.arg("serve").args(["--metrics", "127.0.0.1:0"]);
        if let Some(config) = &self.config {
            command.arg("--config").arg(config);
        } else {
            command.arg("--socket-path").arg(&self.socket);
            command.arg("--state-dir").arg(&self.state_dir);
            if !self.args.iter().any(|arg| arg == "--no-spill") {
                command.arg("--spill").arg(&self.spill);
            }
        }
        command.args(&self.args).stdin(Stdio::null());
        Ok(command)
    }

    /// Starts the process, anew after a stop or a kill, and waits until it serves.
    pub fn start(&mut self) -> Result<()> {
        ensure!(self.running.is_none(), "the daemon is running already");
        let log = File::create(self.ram.path().join("log"))?;
        let mut child = self.command()?.stderr(log).spawn()?;
        let cue = if self.config.is_some() {
            "ready, with"
        } else {
            "serving on"
        };
        let ready = wait::until("the daemon to serve", 30, || {
            self.log().contains(cue) || !matches!(child.try_wait(), Ok(None))
        });
        self.running = Some(child);
        let log = self.log();
        if ready.is_err() || !log.contains(cue) {
            self.kill();
            anyhow::bail!("the daemon did not start: {log}");
        }
        let (_, rest) = log.split_once("http://").context("no metrics address")?;
        self.address = Some(rest.split('/').next().unwrap_or(rest).parse()?);
        Ok(())
    }

    /// Sends SIGTERM and waits for the exit.
    pub fn stop(&mut self) -> Result<ExitStatus> {
        self.end(Signal::TERM)
    }

    /// Sends `signal` and waits for the exit.
    pub fn end(&mut self, signal: Signal) -> Result<ExitStatus> {
        let child = self.running.as_mut().context("the daemon is not running")?;
        kill_process(Pid::from_child(child), signal)?;
        wait::until("the daemon to exit", 20, || {
            !matches!(child.try_wait(), Ok(None))
        })?;
        let status = child.wait()?;
        self.running = None;
        Ok(status)
    }

    /// Sends SIGKILL and waits for the exit.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.running.take() {
            // Both fail only if the process is gone already.
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    /// Runs `work` while the process is stopped, so that its files hold still.
    pub fn while_frozen(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let pid = Pid::from_child(self.running.as_ref().context("the daemon is not running")?);
        kill_process(pid, Signal::STOP)?;
        waitpid(Some(pid), WaitOptions::UNTRACED)?;
        work().and(kill_process(pid, Signal::CONT).map_err(Into::into))
    }

    pub fn pid(&self) -> Result<u32> {
        Ok(self
            .running
            .as_ref()
            .context("the daemon is not running")?
            .id())
    }

    /// What the latest process has logged.
    pub fn log(&self) -> String {
        fs::read_to_string(self.ram.path().join("log")).unwrap_or_default()
    }

    /// Where the control socket is unless a flag says.
    pub fn control(&self) -> PathBuf {
        let name = if self.config.is_some() {
            "sockets/pagepress"
        } else {
            "vm.sock"
        };
        self.ram.path().join(format!("{name}.pagepress-ctl"))
    }

    /// Runs a command such as `status` against this daemon alone.
    pub fn ask(&self, args: &[&str]) -> Result<Ran> {
        let control = self.control().display().to_string();
        command::pagepress(&[&args[..1], &["--control", &control], &args[1..]].concat())
    }

    /// Where the latest process answers its peers.
    pub fn peer_address(&self) -> Result<SocketAddr> {
        let log = self.log();
        let (_, rest) = log
            .split_once("peers are answered at ")
            .context("no peer port")?;
        Ok(rest.lines().next().unwrap_or(rest).parse()?)
    }

    /// The file that it seals pages in, unless a flag says.
    pub fn sealed(&self) -> PathBuf {
        self.spill.with_extension("sealed")
    }

    pub fn metrics_address(&self) -> Result<SocketAddr> {
        self.address.context("the daemon was never started")
    }

    pub fn metrics(&self) -> Result<Metrics> {
        Metrics::scrape(self.metrics_address()?).with_context(|| self.log())
    }

    /// The RAM behind the state files, as the kernel counts it.
    pub fn state_bytes(&self) -> Result<u64> {
        allocated(&self.state_dir)
    }

    /// The disk space behind the spill.
    pub fn spill_bytes(&self) -> Result<u64> {
        allocated(&self.spill)
    }

    /// The process's private memory, as the kernel counts it.
    pub fn private_bytes(&self) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid()?))?;
        let (_, rest) = status.split_once("RssAnon:").context("no RssAnon")?;
        let kib: u64 = rest.split_whitespace().next().unwrap_or("").parse()?;
        Ok(kib * 1024)
    }

    /// All the RAM that the daemon costs: state files plus private memory.
    pub fn ram_bytes(&self) -> Result<u64> {
        Ok(self.state_bytes()? + self.private_bytes()?)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- daemon log ---\n{}", self.log());
        }
        self.kill();
    }
}
