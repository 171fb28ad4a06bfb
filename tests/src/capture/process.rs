//! Stopping a child process and reading what the kernel could swap out of it.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use pagepress::codec::fill_word;
use pagepress_protocol::PAGE_SIZE;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};

/// Bits of an entry of `/proc/PID/pagemap`.
const PRESENT: u64 = 1 << 63;
const FILE_OR_SHARED: u64 = 1 << 61;

/// A child under SIGSTOP; a parent needs no privilege to read it. Killed on drop.
pub struct Stopped(Child);

impl Stopped {
    /// Runs `command` until it has printed `lines` lines. Its input stays open
    /// and empty, so it can wait for its end by reading.
    pub fn after(mut command: Command, lines: usize) -> Result<Self> {
        let mut stopped = Self(
            command
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .spawn()?,
        );
        let output = BufReader::new(stopped.0.stdout.as_mut().context("no output pipe")?);
        let printed = output
            .split(b'\n')
            .map_while(Result::ok)
            .take(lines)
            .count();
        ensure!(printed == lines, "it ended before its heap was built");

        let pid = Pid::from_child(&stopped.0);
        kill_process(pid, Signal::STOP)?;
        let change = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        let status = waitid(WaitId::Pid(pid), change)?;
        ensure!(
            status.is_some_and(|status| status.stopped()),
            "it ended before it was stopped"
        );
        Ok(stopped)
    }

    /// The resident, private, anonymous pages that are not same-filled.
    pub fn pages(&self) -> Result<Vec<u8>> {
        // SAFETY: sysconf takes no pointer and changes nothing.
        let host_page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
        ensure!(
            host_page as usize == PAGE_SIZE,
            "this host's pages are not 4 KiB"
        );

        let proc = format!("/proc/{}", self.0.id());
        let open = |name| {
            File::open(format!("{proc}/{name}"))
                .with_context(|| format!("cannot open {proc}/{name}"))
        };
        let (pagemap, memory) = (open("pagemap")?, open("mem")?);
        let mut pages = Vec::new();
        let mut page = [0; PAGE_SIZE];
        for line in fs::read_to_string(format!("{proc}/maps"))?.lines() {
            let Some(numbers) = private_writable(line) else {
                continue;
            };
            let mut entries = vec![0; numbers.len() * 8];
            pagemap.read_exact_at(&mut entries, numbers.start as u64 * 8)?;
            for (number, &entry) in numbers.zip(entries.as_chunks().0) {
                if u64::from_ne_bytes(entry) & (PRESENT | FILE_OR_SHARED) == PRESENT {
                    memory.read_exact_at(&mut page, (number * PAGE_SIZE) as u64)?;
                    if fill_word(&page).is_none() {
                        pages.extend_from_slice(&page);
                    }
                }
            }
        }
        Ok(pages)
    }
}

impl Drop for Stopped {
    fn drop(&mut self) {
        // Both fail only if the process is gone already.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The page numbers of a line of `/proc/PID/maps`, if it is private and writable.
fn private_writable(line: &str) -> Option<Range<usize>> {
    let (addresses, rest) = line.split_once(' ')?;
    let (start, end) = addresses.split_once('-')?;
    let number = |hex| Some(usize::from_str_radix(hex, 16).ok()? / PAGE_SIZE);
    matches!(rest.as_bytes(), [b'r', b'w', _, b'p', ..]).then_some(number(start)?..number(end)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shell(script: &str) -> Command {
        let mut command = Command::new("/bin/sh");
        command.env_clear().args(["-c", script]);
        command
    }

    #[test]
    fn a_capture_holds_what_the_child_computed() {
        let child = Stopped::after(shell("x=mark$((111 * 111)); echo; read y"), 1).unwrap();
        let pages = child.pages().unwrap();
        assert!(pages.windows(9).any(|bytes| bytes == b"mark12321"));
        assert_eq!(pages.as_chunks().0.iter().find_map(fill_word), None);
    }

    #[test]
    fn a_child_that_ends_early_is_an_error() {
        assert!(Stopped::after(shell("echo"), 2).is_err());
    }
}
