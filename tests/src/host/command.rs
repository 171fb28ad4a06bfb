//! Running a command to its end.

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::built;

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

pub fn pagepress(args: &[&str]) -> Result<Ran> {
    run(Command::new(built::daemon()?).args(args))
}
