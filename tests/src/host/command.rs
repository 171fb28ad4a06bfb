//! Running a command to its end.

use std::ffi::OsStr;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use rustix::process::{PTracer, set_ptracer};
use serde_json::Value;

use super::{built, cache};

#[derive(Debug)]
pub struct Ran {
    pub succeeded: bool,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    /// Its standard output. Fails unless it succeeded.
    pub fn text(self) -> Result<String> {
        ensure!(self.succeeded, "{}{}", self.stdout, self.stderr);
        Ok(self.stdout)
    }

    pub fn json(self) -> Result<Value> {
        Ok(serde_json::from_str(&self.text()?)?)
    }

    /// Checks that it failed, with one line that has `cause`.
    #[track_caller]
    pub fn assert_fails_with(&self, cause: &str) {
        assert!(
            !self.succeeded && self.stderr.lines().count() == 1 && self.stderr.contains(cause),
            "no {cause:?} in {self:?}"
        );
    }
}

pub fn run(command: &mut Command) -> Result<Ran> {
    let output = command
        .stdin(Stdio::null())
        .output()
        .with_context(|| format!("running {command:?}"))?;
    Ok(Ran {
        succeeded: output.status.success(),
        stdout: String::from_utf8(output.stdout)?,
        stderr: String::from_utf8(output.stderr)?,
    })
}

/// A command that sees none of the user's variables, and only the cache's and the system's programs.
pub fn isolated(program: impl AsRef<OsStr>) -> Result<Command> {
    let mut path = cache::dir()?.join("bin").into_os_string();
    path.push(":/usr/sbin:/usr/bin:/sbin:/bin");
    let mut command = Command::new(program);
    command.env_clear().env("PATH", path);
    Ok(command)
}

/// Lets `pagepress estimate` read the process's memory where Yama allows that only to its ancestors.
pub fn allow_inspection(command: &mut Command) -> &mut Command {
    let allow = || {
        // A kernel without Yama refuses this, and needs none of it.
        let _ = set_ptracer(PTracer::Any);
        Ok(())
    };
    // SAFETY: between fork and exec, this makes one system call and touches no shared state.
    unsafe { command.pre_exec(allow) }
}

pub fn pagepress(args: &[&str]) -> Result<Ran> {
    run(isolated(built::daemon()?)?.args(args))
}
