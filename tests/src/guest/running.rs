//! A guest that has booted, and the commands that it runs.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pagepress_protocol::SERIAL_PREFIX;
use serde_json::json;

use super::driver::Driver;
use super::qemu::Qemu;
use super::qmp::Qmp;
use super::shell::{Output, Shell};
use crate::daemon::Daemon;

/// What a healthy guest's kernel never logs.
const TROUBLE: [&str; 10] = [
    "WARNING: CPU",
    "BUG:",
    "Oops",
    "Call Trace:",
    "Kernel panic",
    "I/O error",
    "-error on swap-device",
    "is not a head",
    "Out of memory",
    "segfault at",
];

/// A booted guest. Killed on drop.
pub struct Guest {
    pub qemu: Qemu,
    pub qmp: Qmp,
    /// The limit on each boot and each command.
    pub timeout: Duration,
    shell: Shell,
    pub(super) jobs: u32,
}

/// A command that runs in the background of a guest.
#[must_use = "a job's failure only shows in Guest::wait"]
pub struct Job {
    /// The guest file that takes its output.
    pub log: String,
}

impl Guest {
    pub(super) fn paused(mut qemu: Qemu, timeout: Duration) -> Result<Self> {
        let shell = qemu.connect_shell()?;
        let qmp = qemu.connect_qmp()?;
        Ok(Self {
            qemu,
            qmp,
            timeout,
            shell,
            jobs: 0,
        })
    }

    pub(super) fn boot(qemu: Qemu, timeout: Duration) -> Result<Self> {
        let mut guest = Self::paused(qemu, timeout)?;
        guest.qmp.execute("cont", json!({}))?;
        guest.await_boot()?;
        Ok(guest)
    }

    /// Runs a script under `sh -e` and returns its output. Fails unless it exits with 0.
    pub fn run(&mut self, script: &str) -> Result<String> {
        self.stream(script, |_| {})
    }

    /// Like [`Self::run`], and hands over each line as it comes.
    pub fn stream(&mut self, script: &str, on_line: impl FnMut(&str)) -> Result<String> {
        self.shell.send(script)?;
        let Output { status, text } = self.receive(script, on_line)?;
        ensure!(
            status == 0,
            "`{script}` exited with {status}:\n{text}\n{}",
            self.qemu.logs()
        );
        Ok(text)
    }

    /// Like [`Self::run`], for a script that may fail.
    pub fn try_run(&mut self, script: &str) -> Result<Output> {
        self.shell.send(script)?;
        self.receive(script, |_| {})
    }

    pub fn spawn(&mut self, script: &str) -> Result<Job> {
        self.jobs += 1;
        let log = format!("/tmp/job{}", self.jobs);
        let quoted = script.replace('\'', r"'\''");
        self.run(&format!(
            "(set +e; sh -ec '{quoted}'; echo $? >{log}.status) >{log} 2>&1 &"
        ))?;
        Ok(Job { log })
    }

    /// Waits for a job and returns its output. Fails unless it exited with 0.
    pub fn wait(&mut self, Job { log }: Job) -> Result<String> {
        self.run(&format!(
            "until [ -s {log}.status ]; do sleep 0.2; done; cat {log}; exit $(cat {log}.status)"
        ))
    }

    /// Resets the machine from within, and waits until it takes commands again.
    pub fn reboot(&mut self) -> Result<()> {
        self.run("reboot -f").map(drop)
    }

    /// For a machine that restarts by itself.
    pub fn await_boot(&mut self) -> Result<()> {
        self.receive("the boot", |_| {}).map(drop)
    }

    /// The name of the pagepress disk under the stock driver, such as `vda`.
    pub fn disk(&mut self) -> Result<String> {
        let path = self.run(&format!("grep -l ^{SERIAL_PREFIX} /sys/block/vd*/serial"))?;
        Ok(path.split('/').nth(3).context("no disk name")?.to_owned())
    }

    /// Swaps on the pagepress disk. The module needs [`super::Builder::with_module`].
    pub fn up(&mut self, driver: Driver) -> Result<()> {
        let (load, name) = match driver {
            Driver::Stock => ("", "virtio_blk"),
            Driver::Module => ("insmod /modules/pagepress.ko;", "pagepress"),
        };
        let status = self.run(&format!("{load} pagepress-guest up"))?;
        ensure!(status.contains(&format!("driver: {name}")), "{status}");
        Ok(())
    }

    /// Undoes [`Self::up`].
    pub fn down(&mut self) -> Result<()> {
        self.run("pagepress-guest down; [ ! -d /sys/module/pagepress ] || rmmod pagepress")
            .map(drop)
    }

    /// Makes a cgroup with the memory controller, once in a boot, and returns its folder.
    pub fn cgroup(&mut self) -> Result<&'static str> {
        self.run(
            "mkdir /cgroup; mount -t cgroup2 none /cgroup
             echo +memory >/cgroup/cgroup.subtree_control; mkdir /cgroup/load",
        )?;
        Ok("/cgroup/load")
    }

    /// Like [`Self::run`], and returns the most pages that `daemon` held meanwhile.
    pub fn run_to_peak(&mut self, script: &str, daemon: &Daemon) -> Result<f64> {
        std::thread::scope(|scope| {
            let load = scope.spawn(|| self.run(script));
            let mut peak = 0f64;
            while !load.is_finished() {
                peak = peak.max(daemon.metrics()?.get("pagepress_stored_pages"));
                std::thread::sleep(Duration::from_millis(100));
            }
            load.join().expect("running a script does not panic")?;
            Ok(peak)
        })
    }

    /// Fails if the kernel has logged a warning, an oops, an I/O error or a killed process.
    pub fn check_kernel_log(&self) -> Result<()> {
        let log = without_swap_table_warnings(&self.qemu.kernel_log());
        let trouble: Vec<_> = log
            .lines()
            .skip_while(|line| !TROUBLE.iter().any(|sign| line.contains(sign)))
            .take(80)
            .collect();
        ensure!(
            trouble.is_empty(),
            "the guest's kernel logged:\n{}",
            trouble.join("\n")
        );
        Ok(())
    }

    fn receive(&mut self, what: &str, on_line: impl FnMut(&str)) -> Result<Output> {
        let alive = || {
            ensure!(
                !self.qemu.kernel_log().contains("Kernel panic"),
                "the kernel panicked"
            );
            Ok(())
        };
        self.shell
            .receive(self.timeout, on_line, alive)
            .with_context(|| format!("waiting for {what}\n{}\n{}", self.vcpus(), self.qemu.logs()))
    }

    /// Where each vCPU is, which tells a guest that spins from one that sleeps, or a QEMU that hangs.
    fn vcpus(&mut self) -> String {
        let command = json!({ "command-line": "info registers -a" });
        match self.qmp.execute("human-monitor-command", command) {
            Ok(text) => (text.as_str().unwrap_or_default().lines())
                .filter(|line| line.contains("RIP=") || line.contains("PC="))
                .collect::<Vec<_>>()
                .join("\n"),
            Err(error) => format!("QEMU does not answer: {error}"),
        }
    }
}

/// Linux 7.3 allocates its swap tables as it swaps. If that fails, it warns, and tries again later.
fn without_swap_table_warnings(log: &str) -> String {
    const WARNING: &str = "page allocation failure";
    let mut parts = log.split(WARNING);
    let start = parts.next().unwrap_or_default().to_owned();
    parts.fold(start, |kept, part| match part.split_once("</TASK>") {
        Some((trace, rest)) if trace.contains("swap_cluster_alloc_table") => kept + rest,
        _ => kept + WARNING + part,
    })
}
