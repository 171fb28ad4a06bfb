//! The VMs that `attach` and `doctor` are about, whether or not they are being served yet.

use std::path::Path;

use super::daemons;
use crate::cli::args::{SelectionArgs, ServeArgs};
use crate::cli::setup::Setup;
use crate::control::Failure;
use crate::control::status::{Description, VmStatus};

#[derive(Default)]
pub struct Selection {
    pub vms: Vec<Description>,
    /// The same, if a daemon serves them.
    pub served: Vec<VmStatus>,
    /// The most that all their pools may hold.
    pub pools_bytes: u64,
}

impl Selection {
    pub fn find(args: &SelectionArgs) -> Result<Self, Failure> {
        if let Some(config) = &args.config {
            return Self::as_if_served("--config", config);
        } else if let Some(socket) = &args.socket_path {
            return Self::as_if_served("--socket-path", socket);
        }
        let mut all = Self::default();
        for daemon in daemons::find(&args.control)? {
            let vms: Vec<_> = daemon
                .status
                .vms
                .iter()
                .map(|vm| vm.description.clone())
                .collect();
            all.pools_bytes += max_pools_bytes(&vms, daemon.status.budget_bytes);
            all.vms.extend(vms);
            all.served
                .extend(daemon.status.vms.into_iter().map(|vm| vm.status));
        }
        Ok(all)
    }

    /// What `pagepress serve` would do with this one flag.
    pub fn as_if_served(flag: &str, path: &Path) -> Result<Self, Failure> {
        let settings = Setup::read(&ServeArgs::with(flag, path)?, 1)?.settings;
        settings.host.check(&settings.vms)?;
        let vms: Vec<_> = settings.vms.iter().map(Description::from).collect();
        Ok(Self {
            pools_bytes: max_pools_bytes(&vms, settings.host.budget.map(|budget| budget.0)),
            vms,
            served: Vec::new(),
        })
    }
}

/// A pool holds no more than its cap, its VM's budget allows, or its guest can send.
fn max_pools_bytes(vms: &[Description], budget: Option<u64>) -> u64 {
    let each = vms.iter().map(|vm| {
        let split = vm
            .budget_bytes
            .zip(vm.guest_min_bytes)
            .map(|(budget, floor)| budget.saturating_sub(floor));
        vm.pool_max_bytes
            .min(vm.capacity_bytes)
            .min(split.unwrap_or(u64::MAX))
    });
    each.sum::<u64>().min(budget.unwrap_or(u64::MAX))
}
