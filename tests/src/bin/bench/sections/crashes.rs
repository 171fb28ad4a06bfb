//! The long run of kills, and the time that recovery takes.

use std::time::Instant;

use anyhow::{Result, ensure};
use pagepress_protocol::PAGE_SIZE;
use pagepress_tests::client::pages::{self, Kind};
use pagepress_tests::client::{self, Op, Options};
use pagepress_tests::daemon::Daemon;
use pagepress_tests::verify::kills;

use crate::support::args::Args;
use crate::support::report::{self, Bound, MIB};
use crate::support::stats::median;

const KILLS: u32 = 1000;
const MILLION: usize = 1_000_000;
/// Pages in one write while filling.
const BATCH: usize = 250;

pub fn kills(args: &Args) -> Result<()> {
    report::section(
        "Kills",
        "SIGKILL at random moments under a model-checked load of depth 16, with a pool that spills.",
    );
    let flags: Vec<_> = args.flags.iter().map(String::as_str).collect();
    let tally = kills::run(KILLS, 2, &flags)?;
    println!("\n{KILLS} kills lost no page and leaked no space: {tally:?}");
    Ok(())
}

pub fn recovery(args: &Args) -> Result<()> {
    let method = "From starting the process after SIGKILL until a page is read. Ten million real pages would not fit \
                  in most hosts' RAM, so the larger store has generated pages with records of about 200 bytes.";
    report::section("Recovery", method);
    let (real, small) = (
        args.corpus()?,
        pages::of_kind(Kind::Compressible(140), 1, 40 * BATCH),
    );
    let mut rows = Vec::new();
    let mut seconds = Vec::new();
    for (name, pages, millions) in [
        ("Real", &real, 1),
        ("Generated", &small, 1),
        ("Generated", &small, 10),
    ] {
        eprintln!("storing {millions} million pages");
        let mut daemon = Daemon::spawn(&["--size", "64G", "--pool-max", "4G"])?;
        fill(&daemon, pages, millions * MILLION)?;
        let pool = daemon.metrics()?.get("pagepress_pool_bytes") / MIB;
        let times = (0..args.rounds).map(|_| recover(&mut daemon, pages, millions * MILLION));
        let time = median(&times.collect::<Result<Vec<_>>>()?);
        rows.push(vec![
            format!("{name}, {millions} million"),
            format!("{pool:.0}"),
            format!("{time:.3}"),
        ]);
        seconds.push(time);
    }
    report::table(&["Pages", "Pool, MiB", "Recovery, s"], rows);
    report::targets([
        (
            "Recovery with a million real pages, s",
            seconds[0],
            Bound::Under(1.0),
        ),
        (
            "Ten million ÷ one million",
            seconds[2] / seconds[1],
            Bound::AtMost(10.0),
        ),
    ]);
    Ok(())
}

/// Writes `pages` over and over to the first `count` slots.
fn fill(daemon: &Daemon, pages: &[u8], count: usize) -> Result<()> {
    let len = BATCH * PAGE_SIZE;
    let mut queue = client::connect_with(
        &daemon.socket,
        Options {
            queues: 1,
            depth: 1,
            buffer_bytes: len,
            poll: false,
        },
    )?
    .remove(0);
    for (batch, data) in (0..count / BATCH).zip(pages.chunks_exact(len).cycle()) {
        queue.buffer(0).copy_from_slice(data);
        queue.submit(
            0,
            Op::Write {
                offset: (batch * len) as u64,
                len,
            },
        );
        queue.complete(1)?;
    }
    Ok(())
}

fn recover(daemon: &mut Daemon, pages: &[u8], count: usize) -> Result<f64> {
    daemon.kill();
    let start = Instant::now();
    daemon.start()?;
    let first = client::connect(&daemon.socket, 1)?[0].read(0, PAGE_SIZE)?;
    let seconds = start.elapsed().as_secs_f64();
    ensure!(
        first == pages[..PAGE_SIZE]
            && daemon.metrics()?.get("pagepress_stored_pages") == count as f64,
        "pages were lost"
    );
    Ok(seconds)
}
