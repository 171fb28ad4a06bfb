//! A client of QEMU's machine protocol.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

pub struct Qmp(BufReader<UnixStream>);

impl Qmp {
    pub fn new(stream: UnixStream) -> Result<Self> {
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        let mut qmp = Self(BufReader::new(stream));
        qmp.execute("qmp_capabilities", json!({}))?;
        Ok(qmp)
    }

    /// The command's return value, or QEMU's words as the error. Events are passed over.
    pub fn execute(&mut self, command: &str, arguments: Value) -> Result<Value> {
        let request = json!({ "execute": command, "arguments": arguments });
        self.0.get_mut().write_all(request.to_string().as_bytes())?;
        loop {
            let mut line = String::new();
            let read = self.0.read_line(&mut line);
            ensure!(
                read.with_context(|| format!("no reply to {command}"))? > 0,
                "QEMU exited"
            );
            let mut message: Value = serde_json::from_str(&line)?;
            if let Some(value) = message.get_mut("return") {
                return Ok(value.take());
            }
            if let Some(error) = message.get("error") {
                bail!("QEMU refused {command}: {}", error["desc"]);
            }
        }
    }
}
