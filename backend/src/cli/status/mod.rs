//! `pagepress status`.

mod cache;
mod migration;
mod savings;
mod text;

use std::fmt::Write as _;
use std::io::{IsTerminal, Write as _};
use std::time::Duration;

use self::text::{in_full, table};
use super::args::StatusArgs;
use super::discover::daemons::{self, Daemon};
use super::output::format::{plain, size};
use crate::control::Failure;
use crate::control::report::{Report, VmReport};

/// More VMs than this get a row each.
const MOST_IN_FULL: usize = 3;

pub fn run(args: &StatusArgs) -> Result<(), Failure> {
    let mut out = std::io::stdout().lock();
    if !args.watch {
        return Ok(out.write_all(report(args)?.as_bytes())?);
    }
    let redraws = out.is_terminal() && !args.json;
    loop {
        // A daemon that restarts is back in a moment.
        let text = match report(args) {
            Ok(text) => text,
            Err(error) if args.json => format!(
                "{}\n",
                serde_json::json!({ "daemons": [], "error": error.to_string() })
            ),
            Err(error) => format!("{}\n", plain(&error.to_string())),
        };
        match redraws {
            true => write!(out, "\x1b[H{}\x1b[J", text.replace('\n', "\x1b[K\n"))?,
            false => write!(out, "{text}")?,
        }
        out.flush()?;
        std::thread::sleep(Duration::from_secs(1));
    }
}

fn report(args: &StatusArgs) -> Result<String, Failure> {
    let mut all: Vec<Report> = daemons::running(&args.control)?
        .into_iter()
        .map(|Daemon { status, .. }| status)
        .collect();
    if let Some(name) = &args.vm {
        let names: Vec<&str> = all
            .iter()
            .flat_map(|status| &status.vms)
            .map(|vm| &*vm.description.name)
            .collect();
        if !names.contains(&&**name) {
            daemons::pick(names, |name| name, Some(name))?;
        }
        all.iter_mut()
            .for_each(|status| status.vms.retain(|vm| vm.description.name == *name));
        all.retain(|status| !status.vms.is_empty());
    }
    if args.json {
        return Ok(format!("{}\n", serde_json::json!({ "daemons": all })));
    }
    let vms: Vec<&VmReport> = all.iter().flat_map(|status| &status.vms).collect();
    let mut text = match vms.len() {
        0 => "No VM is being served.\n".to_owned(),
        1..=MOST_IN_FULL => vms
            .iter()
            .map(|vm| in_full(vm))
            .collect::<Vec<_>>()
            .join("\n"),
        _ => table(&vms),
    };
    for status in &all {
        let lines = savings::of_host(status);
        if args.vm.is_none() && !lines.is_empty() {
            writeln!(text, "\n{}", lines.join("\n"))?;
        }
        if let Some(budget) = status.budget_bytes.filter(|_| args.vm.is_none()) {
            let removed = status.removed.iter().map(|vm| vm.ram_held_bytes);
            let held: u64 = status
                .vms
                .iter()
                .map(|vm| {
                    vm.ram_held_bytes + vm.cache.as_ref().map_or(0, |cache| cache.ram_held_bytes)
                })
                .chain(removed)
                .sum();
            writeln!(
                text,
                "\nThe pools of process {} hold {} of their budget of {}.",
                status.pid,
                size(held),
                size(budget)
            )?;
        }
        if status.config_stale {
            writeln!(
                text,
                "\nProcess {} refused its last reload; `pagepress reload` says why.",
                status.pid
            )?;
        }
    }
    Ok(text)
}
