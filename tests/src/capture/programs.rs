//! The programs whose heaps are captured, and how each is started.

use std::env;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::inputs;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Program {
    /// GCC optimises C++ that leans on the standard library.
    Compiler,
    /// A JVM builds a full-text index.
    Java,
    /// Node.js renders articles into a cache of pages.
    Node,
    /// Perl sorts a web server's log into visits.
    Perl,
    /// Python loads orders from JSON and builds reports.
    Python,
    /// SQLite loads and indexes an in-memory database.
    Sqlite,
    /// Ruby keeps orders and statements for each customer.
    Ruby,
    /// Lua builds a concordance of articles.
    Lua,
    /// GNU awk totals a web server's log.
    Awk,
}

impl Program {
    /// Nothing was tuned on these, and nothing is to be.
    pub const HELD_OUT: [Self; 3] = [Self::Ruby, Self::Lua, Self::Awk];
    /// The codecs' settings were chosen on these.
    pub const TUNED_ON: [Self; 6] = [
        Self::Compiler,
        Self::Java,
        Self::Node,
        Self::Perl,
        Self::Python,
        Self::Sqlite,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Compiler => "cc1plus",
            Self::Java => "java",
            Self::Node => "node",
            Self::Perl => "perl",
            Self::Python => "python3",
            Self::Sqlite => "sqlite3",
            Self::Ruby => "ruby",
            Self::Lua => "lua5.4",
            Self::Awk => "gawk",
        }
    }

    /// The lines of output after which the heap is large. The compiler is then
    /// amid its assembly; the others print one line and wait.
    pub(super) fn cue(self) -> usize {
        match self {
            Self::Compiler => 5000,
            _ => 1,
        }
    }

    /// Writes the workload and its input, divided by `shrink`, into `dir`, and gives
    /// the command that runs it.
    pub(crate) fn prepare(self, dir: &Path, shrink: usize) -> Result<Command> {
        macro_rules! workload {
            ($file:literal) => {{
                fs::write(dir.join($file), include_str!(concat!("workloads/", $file)))?;
                $file
            }};
        }
        let input = |file, text: String| fs::write(dir.join(file), text);
        let mut command = match self {
            Self::Compiler => compiler(dir, workload!("planner.cc"))?,
            _ => without_environment(self.name())?,
        };
        match self {
            Self::Compiler => command.args(["-O2", "-g", "-o", "-"]),
            Self::Java => {
                input("articles.tsv", inputs::articles(1, 16_000 / shrink))?;
                // Left alone, the JVM picks its collector and heap by the host's size.
                command.args([
                    "-XX:+UseG1GC",
                    "-Xms64m",
                    "-Xmx256m",
                    workload!("Search.java"),
                ])
            }
            Self::Node => {
                input("articles.tsv", inputs::articles(2, 8_000 / shrink))?;
                command.arg(workload!("site.js"))
            }
            Self::Perl => {
                input("access.log", inputs::access_log(3, 80_000 / shrink))?;
                command.arg(workload!("visits.pl"))
            }
            Self::Python => {
                input("orders.jsonl", inputs::orders(4, 50_000 / shrink))?;
                command.args(["-I", workload!("reports.py")])
            }
            Self::Ruby => {
                input("orders.jsonl", inputs::orders(6, 50_000 / shrink))?;
                command.args(["--disable-gems", workload!("ledger.rb")])
            }
            Self::Lua => {
                input("articles.txt", inputs::articles(7, 3000 / shrink))?;
                command.arg(workload!("concordance.lua"))
            }
            Self::Awk => {
                input("access.log", inputs::access_log(8, 150_000 / shrink))?;
                command.args(["-f", workload!("traffic.awk")])
            }
            Self::Sqlite => {
                input("orders.jsonl", inputs::orders(5, 200_000 / shrink))?;
                command.args([
                    "-batch",
                    "-bail",
                    "-init",
                    workload!("shop.sql"),
                    ":memory:",
                ])
            }
        };
        command.current_dir(dir);
        Ok(command)
    }
}

/// Preprocesses `source`, and gives the command for the compiler proper. `g++`
/// only starts that, and has no heap to speak of.
fn compiler(dir: &Path, source: &str) -> Result<Command> {
    let ask = |program, args: &[&str]| -> Result<String> {
        let output = without_environment(program)?
            .current_dir(dir)
            .args(args)
            .output()?;
        ensure!(
            output.status.success(),
            "{program} failed: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(String::from_utf8(output.stdout)?.trim().to_owned())
    };
    // A g++ that is unpacked and not installed misses the C compiler's own headers.
    let headers = ask("cc", &["-print-file-name=include"])?;
    ask(
        "g++",
        &[
            "-E",
            "-std=c++17",
            "-idirafter",
            &headers,
            source,
            "-o",
            "source.ii",
        ],
    )?;
    let mut command = without_environment(&ask("g++", &["-print-prog-name=cc1plus"])?)?;
    command.args(["-quiet", "-fpreprocessed", "-std=c++17", "source.ii"]);
    Ok(command)
}

/// The environment would end up in the captured pages, so programs get none.
fn without_environment(program: &str) -> Result<Command> {
    let path = env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .map(|dir| dir.join(program))
        .find(|path| path.is_file())
        .with_context(|| format!("{program} is not on PATH; scripts/bench fetches it"))?;
    let mut command = Command::new(std::path::absolute(path)?);
    command.env_clear();
    Ok(command)
}
