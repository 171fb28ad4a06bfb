//! Recording a real program's data pages with valgrind and `pagetrace.c`, which `scripts/bench` builds.

use std::collections::HashMap;
use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use pagepress::codec::{Cascade, Chooser, Coder};
use pagepress_protocol::PAGE_SIZE;
use zerocopy::{FromBytes, IntoBytes};

use super::trace::{Touch, Trace};
use crate::capture::{self, Program};
use crate::host::cache;

/// Each with the divisor of its usual input, which keeps the simulation short.
pub const PROGRAMS: [(Program, usize); 4] = [
    (Program::Perl, 30),
    (Program::Lua, 20),
    (Program::Awk, 20),
    (Program::Sqlite, 100),
];
/// Nothing was tuned on these, and nothing is to be.
pub const HELD_OUT: [(Program, usize); 2] = [(Program::Ruby, 40), (Program::Python, 40)];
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

/// A trace has no contents, so this is measured on a heap of the same program. The codec is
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
    let mut valgrind = cache::command("valgrind.bin")?
        .env_clear()
        .args(["--tool=pagetrace", "--trace-children=yes"])
        .arg(command.get_program())
        .args(command.get_args())
        .current_dir(dir.path())
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()?;
    let log = valgrind.stderr.take().context("no pipe")?;
    let touches = parse(BufReader::new(log))?;
    ensure!(valgrind.wait()?.success(), "{} failed", program.name());
    Ok(touches)
}

fn parse(log: impl BufRead) -> Result<Vec<Touch>> {
    let (mut touches, mut numbers, mut instructions) = (Vec::new(), HashMap::new(), 0);
    for line in log.lines() {
        let line = line?;
        if let ["T", page, writes, since] = line.split(' ').collect::<Vec<_>>()[..] {
            instructions += since.parse::<u64>()?;
            let next = numbers.len();
            let page = *numbers.entry(page.parse::<u64>()?).or_insert(next);
            let nanos = (instructions / INSTRUCTIONS_PER_NANO) as u32;
            instructions %= INSTRUCTIONS_PER_NANO;
            touches.push(Touch::new(page, writes == "1", nanos));
        } else if line.contains("== Command: ") {
            // What came before was a wrapper script.
            (touches, numbers, instructions) = Default::default();
        }
    }
    Ok(touches)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_becomes_the_last_commands_touches_with_pages_numbered_from_zero() {
        let log = "T 9 1 7\n==1== Command: x\nT 70 0 6\nT 70 1 2\nwarning\nT 5 1 40\n";
        let touches = parse(log.as_bytes()).unwrap();
        let found: Vec<_> = (touches.iter().map(|t| (t.page(), t.writes(), t.nanos))).collect();
        assert_eq!(found, [(0, false, 1), (0, true, 1), (1, true, 10)]);
    }
}
