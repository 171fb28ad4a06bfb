//! `pagepress set`.

use super::args::SetArgs;
use super::args::values::{Limit, Slowdown};
use super::discover::daemons::{self, Daemon};
use crate::control::Failure;
use crate::control::socket::{Change, ExtraRequest, Request};
use crate::store::ByteCount;

pub fn run(args: &SetArgs) -> Result<(), Failure> {
    let running = daemons::running(&args.control)?;
    let only = || match &running[..] {
        [daemon] => Ok(&daemon.control),
        _ => Err("several daemons are running; choose one with --control"),
    };
    if let Some(budget) = args.host_budget {
        let changes = vec![Change::Budget(bytes(budget))];
        daemons::ask(only()?, &Request::Set { vm: None, changes })?;
    } else if let Some(budget) = args.total_budget {
        daemons::ask(only()?, &ExtraRequest::SetTotalBudget(bytes(budget)))?;
    } else {
        set_for_vm(args, &running)?;
    }
    match args.size {
        Some(_) => {
            eprintln!("Set. The size lasts, and other limits until the daemon reloads or restarts.")
        }
        None => eprintln!("Set, until the daemon reloads or restarts."),
    }
    Ok(())
}

fn bytes(limit: Limit) -> Option<u64> {
    limit.0.map(|size| size.0)
}

fn set_for_vm(args: &SetArgs, running: &[Daemon]) -> Result<(), Failure> {
    let (daemon, vm) = daemons::serving(running, args.vm.as_deref())?;
    let changes = [
        args.pool_min.map(|size| Change::PoolMin(size.0)),
        args.pool_max.map(|size| Change::PoolMax(size.0)),
        args.budget.map(bytes).map(Change::Budget),
        args.guest_min.map(bytes).map(Change::GuestMin),
    ];
    let (vm, changes) = (
        vm.description.name.clone(),
        changes.into_iter().flatten().collect(),
    );
    let control = &daemon.control;
    if let Some(ByteCount(bytes)) = args.size {
        daemons::ask(control, &ExtraRequest::SetSize { vm, bytes, changes })
    } else if let Some(ByteCount(bytes)) = args.cache_max {
        daemons::ask(control, &ExtraRequest::SetCacheMax { vm, bytes, changes })
    } else if let Some(Slowdown(share)) = args.slowdown {
        daemons::ask(control, &ExtraRequest::SetSlowdown { vm, share, changes })
    } else {
        let vm = Some(vm);
        daemons::ask(control, &Request::Set { vm, changes })
    }?;
    Ok(())
}
