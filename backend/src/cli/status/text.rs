//! The status of VMs as people read it: one in full, or many in a table.

use super::savings::{self, percent, saved_bytes};
use super::{cache, migration};
use crate::cli::output::format::{plain, size, time};
use crate::codec::PAGE_SIZE;
use crate::control::report::{LevelReport, VmReport};
use crate::control::status::{Faults, VmStatus};

fn state(vm: &VmReport) -> &'static str {
    let usual = match vm.status {
        VmStatus {
            store_lost: true, ..
        } => "STORE LOST",
        VmStatus {
            spill_failing: true,
            ..
        } => "SPILL FULL OR FAILING",
        VmStatus {
            connected: true, ..
        } => "connected",
        _ => "waiting for QEMU",
    };
    migration::state(&vm.migration).unwrap_or(usual)
}

fn pages(count: u64) -> String {
    size(count * PAGE_SIZE as u64)
}

fn faults(faults: &Faults) -> String {
    let rate = format!("{:.0} a second, {} in all", faults.per_second, faults.total);
    match faults.mean_seconds.zip(faults.p99_seconds) {
        Some((mean, p99)) => format!(
            "{rate}; {} on average, 99% within {}",
            time(mean),
            time(p99)
        ),
        None => rate,
    }
}

fn levels(vm: &VmReport) -> String {
    if vm.levels.is_empty() {
        return "not known to this daemon".to_owned();
    }
    let level = |level: &LevelReport| {
        let held = format!("{} {}", pages(level.pages), level.level);
        match level.bytes {
            0 => held,
            bytes => format!(
                "{held} at {:.2}",
                (level.pages * PAGE_SIZE as u64) as f64 / bytes as f64
            ),
        }
    };
    vm.levels.iter().map(level).collect::<Vec<_>>().join(", ")
}

pub fn in_full(vm: &VmReport) -> String {
    let (setup, sizing) = (&vm.description, &vm.sizing);
    let packing = match setup.recompress_after_seconds {
        None => "off".to_owned(),
        Some(after) => format!("on, after {after} s"),
    };
    let spill = match &setup.spill {
        None => "none".to_owned(),
        Some(path) => format!("{} of disk, in {}", size(vm.spill_bytes), path.display()),
    };
    let limit = match (size(sizing.pool_limit_bytes), size(setup.pool_max_bytes)) {
        (now, max) if now == max => now,
        (now, max) => format!("{now} for now, and pool-max {max}"),
    };
    let mut rows = vec![
        (
            "Capacity",
            format!(
                "{}, as the guest sees it; this costs no RAM",
                size(setup.capacity_bytes)
            ),
        ),
        ("Data stored", size(vm.stored_bytes)),
        (
            "RAM held",
            format!("{}; the limit is {limit}", size(vm.ram_held_bytes)),
        ),
    ];
    rows.extend(savings::rows(vm));
    rows.extend([
        ("Ratio", format!("{:.2}, for the pages in RAM", vm.ratio)),
        (
            "Tiers",
            format!(
                "{} same-filled, {} in the pool, {} spilled",
                pages(vm.filled_pages),
                pages(vm.pool_pages),
                pages(vm.spill_pages)
            ),
        ),
        (
            "Recompression",
            format!(
                "{packing}; {} packed, {} fresh",
                pages(vm.packed_pages),
                pages(vm.fresh_pages)
            ),
        ),
        (
            "Deep packing",
            match setup
                .recompress_after_seconds
                .and(vm.extra.deep_after_seconds)
            {
                None => "off".to_owned(),
                Some(after) => format!("on, after {after} s unread"),
            },
        ),
        ("Pool levels", levels(vm)),
        ("Spill", spill),
        ("RAM faults", faults(&vm.pool_faults)),
        ("Disk faults", faults(&vm.disk_faults)),
        (
            "Sizing",
            sizing.words.clone()
                + if sizing.loop_detected {
                    "; it keeps a stable part of a loop"
                } else {
                    ""
                },
        ),
    ]);
    if let Some(budget) = setup.budget_bytes {
        let verdict = if sizing.budget_met == Some(true) {
            "met"
        } else {
            "NOT MET"
        };
        let guest = sizing.guest_bytes.zip(sizing.guest_target_bytes);
        let guest = guest.map(|(now, target)| {
            format!(
                "; the guest has {}, and is to have {}",
                size(now),
                size(target)
            )
        });
        rows.push((
            "Budget",
            format!("{}, {verdict}{}", size(budget), guest.unwrap_or_default()),
        ));
    }
    rows.extend(
        sizing
            .balloon_trouble
            .clone()
            .map(|trouble| ("Balloon", trouble)),
    );
    rows.extend(cache::rows(vm));
    rows.extend(migration::rows(vm));
    if vm.refused_requests > 0 {
        rows.push((
            "Refused",
            format!("{} requests; the log says why", vm.refused_requests),
        ));
    }
    let rows: String = rows
        .iter()
        .map(|(name, value)| format!("  {name:<14} {}\n", plain(value)))
        .collect();
    format!("{}: {}\n{rows}", plain(&setup.name), state(vm))
}

/// With its target, if it has one.
fn slowdown(vm: &VmReport) -> String {
    let measured = vm.slowdown.as_ref().map(|slowdown| slowdown.measured);
    let shares: Vec<_> = [measured, vm.extra.slowdown_target]
        .into_iter()
        .flatten()
        .map(percent)
        .collect();
    if shares.is_empty() {
        "-".to_owned()
    } else {
        shares.join("/")
    }
}

pub fn table(vms: &[&VmReport]) -> String {
    let header = [
        "VM", "CAPACITY", "STORED", "RAM HELD", "SAVED", "RATIO", "SPILLED", "FAULTS/S", "DISK/S",
        "MEAN", "SLOWDOWN", "SIZING", "STATE",
    ];
    let row = |vm: &&VmReport| {
        [
            plain(&vm.description.name).into_owned(),
            size(vm.description.capacity_bytes),
            size(vm.stored_bytes),
            size(vm.ram_held_bytes),
            size(saved_bytes(vm)),
            format!("{:.2}", vm.ratio),
            pages(vm.spill_pages),
            format!(
                "{:.0}",
                vm.pool_faults.per_second + vm.disk_faults.per_second
            ),
            format!("{:.0}", vm.disk_faults.per_second),
            vm.pool_faults.mean_seconds.map_or("-".to_owned(), time),
            slowdown(vm),
            vm.sizing.reason.replace('_', " "),
            state(vm).to_owned(),
        ]
    };
    let rows: Vec<_> = std::iter::once(header.map(str::to_owned))
        .chain(vms.iter().map(row))
        .collect();
    let width = |column: usize| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths: Vec<usize> = (0..header.len()).map(width).collect();
    let line = |row: &[String; 13]| {
        let cells =
            row.iter()
                .zip(&widths)
                .enumerate()
                .map(|(column, (cell, &width))| match column {
                    1..=10 => format!("{cell:>width$}"),
                    _ => format!("{cell:<width$}"),
                });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect::<String>() + "\n`pagepress status VM` shows one in full.\n"
}
