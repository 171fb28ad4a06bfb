//! Programs in a guest that are too large for it, at equal total host RAM.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pagepress_tests::daemon::Daemon;
use pagepress_tests::demo;
use pagepress_tests::guest::{Accel, Builder, Driver, Guest, Kernel};
use tempfile::NamedTempFile;

use crate::support::args::Args;
use crate::support::report::{self, MIB};

const RAM_MIB: u64 = 192;
/// What is set aside for the daemon's own memory.
const DAEMON_MIB: u64 = 8;
const LIMIT: Duration = Duration::from_secs(90);
/// Touches the free RAM, so that each guest starts with the host holding as much of it.
const SCRUB: &str = "dd if=/dev/zero of=/tmp/scrub bs=1M count=85; rm /tmp/scrub";
const PROGRAMS: [(&str, &str); 3] = [
    ("SQLite", "sqlite3 -bail :memory: '.read /demo.sql'"),
    ("Lua", "lua5.4 /records.lua"),
    (
        "`rand`, 160 MiB",
        "guest-load --mib 160 --random --rounds 2",
    ),
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Swap {
    Disk,
    Zram,
    Zswap,
    Pagepress,
}

pub fn run(args: &Args) -> Result<()> {
    let times = if Accel::detect()? == Accel::Kvm {
        "under KVM"
    } else {
        "emulated"
    };
    let method = format!(
        "One run each, in a new guest with one vCPU and {RAM_MIB} MiB of host RAM in all. zram and zswap use LZ4, and zswap \
         its default cap of 20%. Disks bypass the host's cache. Times are {times}."
    );
    report::section("Against disk swap, zram and zswap", &method);
    let mut rows = Vec::new();
    for (name, command) in PROGRAMS {
        let mut outputs = Vec::new();
        for swap in [Swap::Disk, Swap::Zram, Swap::Zswap, Swap::Pagepress] {
            let (figures, output) = measure(args, swap, command)?;
            let row = [
                vec![name.to_owned(), format!("{swap:?}").to_lowercase()],
                figures,
            ]
            .concat();
            eprintln!("{}", row.join(", "));
            rows.push(row);
            outputs.extend(output);
        }
        ensure!(
            outputs.windows(2).all(|pair| pair[0] == pair[1]),
            "{name} printed {outputs:?}"
        );
    }
    report::table(
        &[
            "Program",
            "Swap",
            "Time, s",
            "Major faults",
            "Disk reads",
            "Read, MiB",
            "Peak host RAM, MiB",
        ],
        rows,
    );
    Ok(())
}

fn machine() -> Result<Builder> {
    Ok(Guest::builder()
        .stock_kernel_settings()
        .kernel(&Kernel::generic()?)
        .kernel_args("rootfstype=ramfs")
        .ram_mib(RAM_MIB)
        .program("sqlite3")
        .program("lua5.4")
        .file("/demo.sql", demo::script(5))
        .file("/records.lua", include_str!("records.lua"))
        .timeout(LIMIT * 2))
}

/// The figures, and the program's output if it finished.
fn measure(args: &Args, swap: Swap, command: &str) -> Result<(Vec<String>, Option<String>)> {
    let disk = NamedTempFile::new_in("/var/tmp")?;
    disk.as_file().set_len(1 << 30)?;
    let (mut guest, daemon) = if swap == Swap::Pagepress {
        let mut daemon = Daemon::new(&[])?;
        let qmp = daemon.set_budget(&format!("{}M", RAM_MIB - DAEMON_MIB), "--qmp", "qmp");
        daemon.args.extend_from_slice(&args.flags);
        daemon.start()?;
        let mut guest = machine()?
            .socket(&daemon.socket)
            .balloon(&qmp)
            .with_module()
            .boot()?;
        guest.run(SCRUB)?;
        guest.up(Driver::Module)?;
        (guest, Some(daemon))
    } else {
        let drive = format!(
            "if=virtio,format=raw,cache=none,file={}",
            disk.path().display()
        );
        let modules = ["virtio_pci", "virtio_blk", "lz4", "zram"];
        let mut guest = machine()?
            .modules(&modules)
            .qemu_args(&["-drive", &drive])
            .boot()?;
        guest.run(SCRUB)?;
        let on_disk = "echo 0 >/sys/block/vda/queue/rotational; mkswap /dev/vda; swapon /dev/vda";
        guest.run(&match swap {
            Swap::Zram => "cd /sys/block/zram0; echo lz4 >comp_algorithm; echo 1G >disksize; mkswap /dev/zram0; swapon /dev/zram0".to_owned(),
            Swap::Zswap => format!("cd /sys/module/zswap/parameters; echo lz4 >compressor; echo zsmalloc >zpool; echo 1 >enabled; {on_disk}"),
            _ => on_disk.to_owned(),
        })?;
        (guest, None)
    };

    let before = counts(&mut guest, daemon.as_ref())?;
    let (began, ram) = (Instant::now(), guest.qemu.ram()?);
    let script = format!("timeout -s KILL {} {command}", LIMIT.as_secs());
    let (output, peak) = thread::scope(|scope| -> Result<_> {
        let (program, mut peak) = (scope.spawn(|| guest.try_run(&script)), 0);
        while !program.is_finished() {
            let ours = daemon.as_ref().map_or(Ok(0), Daemon::ram_bytes)?;
            peak = peak.max(ours + pagepress_tests::daemon::allocated(&ram)?);
            thread::sleep(Duration::from_millis(100));
        }
        Ok((
            program.join().expect("running a script does not panic")?,
            peak,
        ))
    })?;
    let time = match output.status {
        0 => format!("{:.1}", began.elapsed().as_secs_f64()),
        _ if began.elapsed() >= LIMIT => format!("over {}", LIMIT.as_secs()),
        _ if guest.qemu.kernel_log().contains("Out of memory") => "OOM kill".to_owned(),
        _ => anyhow::bail!("`{command}` failed: {}", output.text),
    };
    let after = counts(&mut guest, daemon.as_ref())?;
    let figures = [
        after[0] - before[0],
        after[1] - before[1],
        (after[2] - before[2]) / MIB,
        peak as f64 / MIB,
    ];
    Ok((
        report::row(&time, &figures, 0),
        (output.status == 0).then_some(output.text),
    ))
}

/// Major faults, disk reads, and the bytes of those.
fn counts(guest: &mut Guest, daemon: Option<&Daemon>) -> Result<[f64; 3]> {
    let faults = guest
        .run("awk '/^pgmajfault/ { print $2 }' /proc/vmstat")?
        .parse()?;
    if let Some(daemon) = daemon {
        let now = daemon.metrics()?;
        return Ok([
            faults,
            now.get("pagepress_spill_reads_total"),
            now.get("pagepress_spill_read_bytes_total"),
        ]);
    }
    let stat = guest.run("awk '{ print $1, $3 }' /sys/block/vda/stat")?;
    let (reads, sectors) = stat.split_once(' ').context("a short stat file")?;
    Ok([faults, reads.parse()?, sectors.parse::<f64>()? * 512.0])
}
