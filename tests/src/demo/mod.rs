//! SQLite builds and queries an in-memory database of over twice its guest's RAM.

use std::fmt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::daemon::Daemon;
use crate::daemon::metrics::Metrics;
use crate::guest::{Accel, Driver, Guest};
use crate::host::cache;

pub const GUEST_RAM_MIB: u64 = 128;
const BATCHES: u64 = 10;
const BATCH_ROWS: u64 = 37_500;
const MIB: f64 = (1 << 20) as f64;

/// The first word of each line names it. The checksum takes every fourth row, as hashing
/// is slow when emulated; a 4 KiB page holds five rows or more.
const QUERIES: &str = "
SELECT 'bytes', page_count * page_size FROM pragma_page_count, pragma_page_size;
SELECT 'failures', count(*), 'of', count(DISTINCT customer), 'customers, slowest', max(micros), 'us'
    FROM request WHERE status >= 500;
SELECT 'checksum', lower(hex(substr(sha3_query('SELECT * FROM request WHERE id % 4 = 0', 224), 1, 12)));
";

/// A run whose output was right.
pub struct Report {
    pub accel: Accel,
    pub elapsed: Duration,
    pub database_bytes: u64,
    /// Scraped when the daemon held the most pages.
    pub peak: Metrics,
    /// Scraped after the program ended.
    pub end: Metrics,
}

/// Runs the program on the host and then in a guest that swaps on `daemon`, and compares.
pub fn run(daemon: &Daemon, vcpus: usize, mut progress: impl FnMut(&str)) -> Result<Report> {
    let script = script(BATCHES);
    progress("Running SQLite on the host, to learn the right output");
    let expected = run_on_host(&script)?;
    let database_bytes = database_bytes(&expected)?;
    ensure!(
        database_bytes >= 2 * (GUEST_RAM_MIB << 20),
        "a database of {database_bytes} bytes is under twice the guest's RAM"
    );

    progress(&format!(
        "Building the guest driver, and booting a guest with {GUEST_RAM_MIB} MiB of RAM"
    ));
    let accel = Accel::detect()?;
    let mut guest = Guest::builder()
        .ram_mib(GUEST_RAM_MIB)
        .vcpus(vcpus)
        .socket(&daemon.socket)
        .with_module()
        .program("sqlite3")
        .file("/demo.sql", script)
        .timeout(Duration::from_secs(900))
        .boot()?;
    guest.up(Driver::Module)?;

    progress("Running SQLite in the guest");
    let start = Instant::now();
    let mut scrapes = Vec::new();
    let output = guest.stream("sqlite3 -bail :memory: '.read /demo.sql'", |line| {
        let scrape = daemon.metrics();
        if let Ok(metrics) = &scrape {
            let (swapped, pool, spill) = mebibytes(metrics);
            progress(&format!(
                "  {line:<48} swapped {swapped:3.0} MiB, pool {pool:3.0} MiB, spill {spill:3.0} MiB"
            ));
        }
        scrapes.push(scrape);
    })?;
    let elapsed = start.elapsed();
    ensure!(
        output == expected,
        "the guest printed:\n{output}\nbut the host printed:\n{expected}"
    );
    guest.check_kernel_log()?;

    let scrapes = scrapes.into_iter().collect::<Result<Vec<_>>>()?;
    let peak = scrapes
        .into_iter()
        .max_by_key(|metrics| metrics.get("pagepress_stored_pages") as u64);
    Ok(Report {
        accel,
        elapsed,
        database_bytes,
        peak: peak.context("the program printed nothing")?,
        end: daemon.metrics()?,
    })
}

/// Each batch adds 26 MiB to the database.
fn script(batches: u64) -> String {
    let (schema, batch) = include_str!("demo.sql")
        .split_once("-- Each batch\n")
        .expect("demo.sql has two parts");
    let mut script = format!(".separator ' '\n{schema}");
    for done in (0..batches).map(|n| n * BATCH_ROWS) {
        script += &batch
            .replace("$first", &(done + 1).to_string())
            .replace("$last", &(done + BATCH_ROWS).to_string());
    }
    script + QUERIES
}

fn run_on_host(script: &str) -> Result<String> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, script)?;
    let output = cache::command("sqlite3")?
        .args(["-init", "/dev/null", "-bail", ":memory:"])
        .stdin(file.reopen()?)
        .output()?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "sqlite3 failed on the host: {errors}"
    );
    Ok(String::from_utf8(output.stdout)?.trim_end().to_owned())
}

/// SQLite's own count of its pages, all of which are in its memory.
fn database_bytes(output: &str) -> Result<u64> {
    let bytes = output.lines().find_map(|line| line.strip_prefix("bytes "));
    Ok(bytes.context("SQLite printed no size")?.parse()?)
}

/// Guest pages stored, and the host RAM and disk that they take.
fn mebibytes(metrics: &Metrics) -> (f64, f64, f64) {
    (
        metrics.get("pagepress_stored_pages") * pagepress_protocol::PAGE_SIZE as f64 / MIB,
        metrics.get("pagepress_pool_bytes") / MIB,
        metrics.get("pagepress_spill_bytes") / MIB,
    )
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let database = self.database_bytes as f64 / MIB;
        let times = database / GUEST_RAM_MIB as f64;
        let (swapped, pool, spill) = mebibytes(&self.peak);
        let (saved, ratio) = (swapped - pool, swapped / (pool + spill));
        let faults = |tier| self.end.labelled("pagepress_faults_total", "tier", tier);
        let how = match self.accel {
            Accel::Kvm => "under KVM",
            Accel::Tcg => "emulated, as KVM is not usable here",
        };
        writeln!(f, "The guest's output matches the host's.")?;
        writeln!(
            f,
            "  Database     {database:.0} MiB, {times:.1} times the guest's RAM"
        )?;
        writeln!(f, "  Swapped out  {swapped:.0} MiB at the peak")?;
        writeln!(
            f,
            "  Held in      {pool:.0} MiB of host RAM and {spill:.0} MiB of spill ({ratio:.1}:1)"
        )?;
        writeln!(f, "  RAM saved    {saved:.0} MiB")?;
        writeln!(
            f,
            "  Faults       {} from the pool, {} from spill",
            faults("pool"),
            faults("spill")
        )?;
        write!(
            f,
            "  Time         {:.1} s, {how}",
            self.elapsed.as_secs_f64()
        )
    }
}
