//! The program behind `scripts/demo`.

use anyhow::Result;
use clap::Parser;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::demo;
use vmm_sys_util::signal::register_signal_handler;

/// Runs SQLite in a guest that has under half the RAM it needs, swapping through pagepress
#[derive(Parser)]
struct Args {
    /// The cap on the pool; try 16M to see it spill
    #[arg(long, default_value = "128M")]
    pool_max: String,
    #[arg(long, default_value_t = 1)]
    vcpus: usize,
}

fn main() -> Result<()> {
    let args = Args::parse();
    // Ctrl-C ends QEMU and the daemon. We outlive them, to clear away their files.
    extern "C" fn carry_on(_: libc::c_int, _: *mut libc::siginfo_t, _: *mut libc::c_void) {}
    register_signal_handler(libc::SIGINT, carry_on)?;

    let daemon = Daemon::spawn(&[
        "--name",
        "demo",
        "--size",
        "1G",
        "--pool-max",
        &args.pool_max,
    ])?;
    let report = demo::run(&daemon, args.vcpus, |line| println!("{line}"))?;
    println!("\n{report}");
    Ok(())
}
