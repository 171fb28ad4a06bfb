//! The host's end of the command loop in `shell.sh`.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Result, bail, ensure};

use crate::host::wait::Deadline;

/// Ends a command's output, followed by its exit status. Also sent once after each boot.
const DONE: &str = "@@pagepress-done ";

/// How a command ended.
#[derive(Debug)]
pub struct Output {
    pub status: i32,
    /// Standard output and error together, without the last newline.
    pub text: String,
}

pub struct Shell(BufReader<UnixStream>);

impl Shell {
    pub fn new(stream: UnixStream) -> Result<Self> {
        stream.set_read_timeout(Some(Duration::from_millis(250)))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn send(&mut self, command: &str) -> Result<()> {
        let line = command.replace('\\', r"\\").replace('\n', r"\n");
        Ok(writeln!(self.0.get_mut(), "{line}")?)
    }

    /// Reads to the end of a command. While the guest is silent, `alive` may end the wait.
    pub fn receive(
        &mut self,
        timeout: Duration,
        mut on_line: impl FnMut(&str),
        alive: impl Fn() -> Result<()>,
    ) -> Result<Output> {
        let mut deadline = Deadline::after(timeout);
        let mut lines = Vec::new();
        let mut pending = Vec::new();
        loop {
            ensure!(
                !deadline.has_passed(),
                "no end after {timeout:?}; output so far:\n{}",
                lines.join("\n")
            );
            match self.0.read_until(b'\n', &mut pending) {
                Ok(_) if pending.pop() == Some(b'\n') => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    alive()?;
                    continue;
                }
                Ok(_) => bail!("QEMU exited"),
                Err(error) => return Err(error.into()),
            }
            let line = String::from_utf8_lossy(&std::mem::take(&mut pending)).into_owned();
            let (text, status) = match line.split_once(DONE) {
                Some((text, status)) => (text, Some(status.parse()?)),
                None => (line.as_str(), None),
            };
            if status.is_none() || !text.is_empty() {
                on_line(text);
                lines.push(text.to_owned());
            }
            if let Some(status) = status {
                let text = lines.join("\n");
                return Ok(Output { status, text });
            }
        }
    }
}
