//! `pagepress set`.

use super::args::SetArgs;
use super::args::values::Limit;
use super::discover::daemons;
use crate::control::Failure;
use crate::control::socket::{Change, Request};

pub fn run(args: &SetArgs) -> Result<(), Failure> {
    let running = daemons::running(&args.control)?;
    let bytes = |limit: Limit| limit.0.map(|size| size.0);
    if let Some(budget) = args.host_budget {
        let [daemon] = &running[..] else {
            return Err("several daemons are running; choose one with --control".into());
        };
        daemons::ask(
            &daemon.control,
            &Request::Set {
                vm: None,
                changes: vec![Change::Budget(bytes(budget))],
            },
        )?;
    } else {
        let vms = running.iter().flat_map(|daemon| {
            daemon
                .status
                .vms
                .iter()
                .map(move |vm| (&*vm.description.name, daemon))
        });
        let (name, daemon) = daemons::pick(vms.collect(), |vm| vm.0, args.vm.as_deref())?;
        let changes = [
            args.pool_min.map(|size| Change::PoolMin(size.0)),
            args.pool_max.map(|size| Change::PoolMax(size.0)),
            args.budget.map(bytes).map(Change::Budget),
            args.guest_min.map(bytes).map(Change::GuestMin),
        ];
        daemons::ask(
            &daemon.control,
            &Request::Set {
                vm: Some(name.to_owned()),
                changes: changes.into_iter().flatten().collect(),
            },
        )?;
    }
    eprintln!("Set, until the daemon reloads or restarts.");
    Ok(())
}
