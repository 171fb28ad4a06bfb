//! Finding the daemons that run, and the VM that a command is about.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use crate::cli::args::ControlArgs;
use crate::cli::output::format::plain;
use crate::control::Failure;
use crate::control::report::{Report, VmReport};
use crate::control::socket::{self, Request, SUFFIX};

pub struct Daemon {
    pub control: PathBuf,
    pub status: Report,
}

pub fn ask(control: &Path, request: &impl serde::Serialize) -> Result<Report, Failure> {
    Ok(socket::ask_for(control, request, |_| true)
        .map_err(|error| unreachable(control, &error))??)
}

fn unreachable(control: &Path, error: &std::io::Error) -> String {
    let hint = if error.kind() == ErrorKind::PermissionDenied {
        "; run this as root, or as the daemon's user"
    } else {
        ""
    };
    format!(
        "cannot reach the daemon at {}: {error}{hint}",
        control.display()
    )
}

/// Those that `args` name, or else all that the kernel lists as listening. Perhaps none.
pub fn find(args: &ControlArgs) -> Result<Vec<Daemon>, Failure> {
    if !args.control.is_empty() {
        let named = |control: &PathBuf| {
            Ok(Daemon {
                status: ask(control, &Request::Status)?,
                control: control.clone(),
            })
        };
        return args.control.iter().map(named).collect();
    }
    let table = std::fs::read("/proc/net/unix").unwrap_or_default();
    let packaged = nix::unistd::User::from_name("pagepress").ok().flatten();
    let trusted = [
        Some(0),
        Some(rustix::process::geteuid().as_raw()),
        packaged.map(|user| user.uid.as_raw()),
    ];
    let (mut found, mut failures) = (Vec::new(), Vec::new());
    for control in listed(&String::from_utf8_lossy(&table)) {
        // Any user can listen under such a name, and have `attach` send a guest's RAM there.
        match socket::ask_for(&control, &Request::Status, |user| {
            trusted.contains(&Some(user))
        }) {
            Ok(Ok(status)) => found.push(Daemon { control, status }),
            Ok(Err(message)) => failures.push(message),
            // It has just stopped, or is in another mount namespace.
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::NotFound | ErrorKind::ConnectionRefused
                ) => {}
            Err(error) => failures.push(unreachable(&control, &error)),
        }
    }
    if found.is_empty() && !failures.is_empty() {
        return Err(failures.swap_remove(0).into());
    }
    failures
        .iter()
        .for_each(|failure| eprintln!("pagepress: {}", plain(failure)));
    Ok(found)
}

/// Like [`find`], and at least one.
pub fn running(args: &ControlArgs) -> Result<Vec<Daemon>, Failure> {
    let found = Some(find(args)?).filter(|found| !found.is_empty());
    Ok(found.ok_or("no daemon is running; if one was given --control, pass that here too")?)
}

fn listed(table: &str) -> BTreeSet<PathBuf> {
    let paths = table
        .lines()
        .filter_map(|line| Some(&line[line.find(" /")? + 1..]));
    paths
        .filter(|path| path.ends_with(SUFFIX))
        .map(PathBuf::from)
        .collect()
}

/// The VM of this name, or the only one, with its daemon.
pub fn serving<'a>(
    running: &'a [Daemon],
    name: Option<&str>,
) -> Result<(&'a Daemon, &'a VmReport), Failure> {
    let vms =
        (running.iter()).flat_map(|daemon| daemon.status.vms.iter().map(move |vm| (daemon, vm)));
    pick(vms.collect(), |(_, vm)| &vm.description.name, name)
}

/// The one of `vms` that has this name, or the only one.
pub fn pick<T>(
    vms: Vec<T>,
    name_of: impl Fn(&T) -> &str,
    name: Option<&str>,
) -> Result<T, Failure> {
    let known: Vec<_> = vms
        .iter()
        .take(20)
        .map(|vm| format!("{:?}", name_of(vm)))
        .collect();
    let mut matches = vms
        .into_iter()
        .filter(|vm| name.is_none_or(|name| name_of(vm) == name));
    match (matches.next(), matches.next(), name) {
        (Some(vm), None, _) => Ok(vm),
        (None, _, _) if known.is_empty() => Err("no VM is being served".into()),
        (None, _, name) => Err(format!(
            "there is no VM named {:?}; there is {}",
            name.unwrap_or_default(),
            known.join(", ")
        )
        .into()),
        (_, _, Some(name)) => Err(format!(
            "several daemons serve a VM named {name:?}; choose one with --control"
        )
        .into()),
        (_, _, None) => Err(format!("name one of the VMs: {}", known.join(", ")).into()),
    }
}
