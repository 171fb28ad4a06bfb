//! Recording a real program's data pages with valgrind's lackey.

use std::collections::HashMap;
use std::fs;
use std::io::{self, BufRead, BufReader, Read};
use std::process::{ChildStderr, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pagepress::codec::{Cascade, Chooser, Coder};
use pagepress_protocol::PAGE_SIZE;
use zerocopy::{FromBytes, IntoBytes};

use super::trace::{Touch, Trace};
use crate::capture::{self, Program};
use crate::host::cache;

/// Each with the divisor of its usual input: lackey runs a million instructions a second.
pub const PROGRAMS: [(Program, usize); 4] = [
    (Program::Perl, 30),
    (Program::Lua, 20),
    (Program::Awk, 20),
    (Program::Sqlite, 100),
];
/// Nothing was tuned on these, and nothing is to be.
pub const HELD_OUT: [(Program, usize); 2] = [(Program::Ruby, 40), (Program::Python, 40)];
/// Touches to this many recent pages are left out. No simulated memory is so small.
const RECENT: usize = 16;
const INSTRUCTIONS_PER_NANO: u64 = 4;

/// The program's trace, recorded once and then kept in the cache folder.
pub fn trace((program, shrink): (Program, usize)) -> Result<Trace> {
    let dir = cache::dir()?.join("traces");
    let path = dir.join(format!("{}.trace", program.name()));
    if !path.exists() {
        eprintln!("tracing {}", program.name());
        let touches = record(program, shrink)?;
        fs::create_dir_all(&dir)?;
        let file = tempfile::NamedTempFile::new_in(&dir)?;
        fs::write(&file, touches.as_bytes())?;
        file.persist(&path)?;
    }
    let bytes = fs::read(&path)?;
    let touches = bytes.chunks(size_of::<Touch>()).map(Touch::read_from_bytes);
    let touches = touches.collect::<Result<_, _>>().ok();
    let touches = touches.with_context(|| format!("{} is cut short", path.display()))?;
    Ok(Trace::new(program.name(), touches, ratio(program)?))
}

/// lackey gives no contents, so this is measured on a heap of the same program. The codec is
/// fixed, so that the policy's figures do not move with the default.
fn ratio(program: Program) -> Result<f64> {
    let heap = capture::pages(program)?;
    let (mut chooser, mut coder) = (Chooser::default(), Coder::default());
    let mut output = [0; _];
    let cascade: Cascade = "wk64,lz4".parse().map_err(anyhow::Error::msg)?;
    let sizes = heap.as_chunks::<PAGE_SIZE>().0.iter().map(|page| {
        let (_, len) = chooser.encode(cascade, &mut coder, page, &mut output);
        pagepress::store::footprint(1, len)
    });
    Ok(heap.len() as f64 / sizes.sum::<usize>() as f64)
}

fn record(program: Program, shrink: usize) -> Result<Vec<Touch>> {
    let dir = tempfile::tempdir()?;
    let command = program.prepare(dir.path(), shrink)?;
    let mut lackey = cache::command("valgrind.bin")?
        .env_clear()
        .args(["--tool=lackey", "--trace-mem=yes", "--trace-children=yes"])
        .arg(command.get_program())
        .args(command.get_args())
        .current_dir(dir.path())
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()?;
    let log = Unhurried(lackey.stderr.take().context("no pipe")?);
    let touches = reduce(BufReader::with_capacity(1 << 16, log))?;
    ensure!(lackey.wait()?.success(), "{} failed", program.name());
    Ok(touches)
}

/// lackey writes a line at a time, and would spend half of its time waking us.
struct Unhurried(ChildStderr);

impl Read for Unhurried {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        std::thread::sleep(Duration::from_millis(1));
        self.0.read(buffer)
    }
}

fn reduce(mut log: impl BufRead) -> Result<Vec<Touch>> {
    let (mut touches, mut numbers) = (Vec::new(), HashMap::new());
    let (mut recent, mut oldest) = ([(0, false); RECENT], 0);
    let (mut line, mut instructions) = (String::new(), 0);
    while log.read_line(&mut line)? > 0 {
        match line.split_at_checked(3) {
            Some(("I  ", _)) => instructions += 1,
            Some((kind @ (" L " | " S " | " M "), rest)) => {
                let address = rest.split(',').next().unwrap_or(rest);
                let page = u64::from_str_radix(address, 16)? / PAGE_SIZE as u64;
                let writes = kind != " L ";
                if !recent.contains(&(page, true)) && !recent.contains(&(page, writes)) {
                    recent[oldest] = (page, writes);
                    oldest = (oldest + 1) % RECENT;
                    let next = numbers.len();
                    let nanos = (instructions / INSTRUCTIONS_PER_NANO) as u32;
                    instructions %= INSTRUCTIONS_PER_NANO;
                    touches.push(Touch::new(
                        *numbers.entry(page).or_insert(next),
                        writes,
                        nanos,
                    ));
                }
            }
            // What came before was a wrapper script.
            _ if line.contains("== Command: ") => (touches, numbers) = Default::default(),
            _ => {}
        }
        line.clear();
    }
    Ok(touches)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_becomes_the_first_read_and_the_first_write_of_each_recent_page() {
        let log = " S 9000,8\n==1== Command: x\n L 1000,8\n L 1ff0,8\nI  4000,2\n M 1008,4\n S 5000,1\n L 5001,1\n";
        let touches = reduce(log.as_bytes()).unwrap();
        let found: Vec<_> = touches.iter().map(|t| (t.page(), t.writes())).collect();
        assert_eq!(found, [(0, false), (0, true), (1, true)]);
    }
}
