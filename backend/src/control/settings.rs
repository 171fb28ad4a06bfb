//! What the operator has asked for, checked.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use super::cache::CacheSettings;
use crate::device;
use crate::peer::Peers;
use crate::sizing::{HostLimits, VmLimits};
use crate::store::{self, ByteCount, MAX_TIER_SIZE, MIN_TIER_SIZE, vault};
use crate::sys::secret::Secret;

pub struct Settings {
    pub host: HostLimits,
    pub vms: Vec<VmSettings>,
}

#[derive(Clone, Debug)]
pub struct VmSettings {
    pub socket: PathBuf,
    pub socket_group: Option<u32>,
    pub store: store::Options,
    pub device: device::Options,
    pub monitor: Option<Monitor>,
    pub limits: VmLimits,
}

/// A VM's settings that came after [`VmSettings`] was released, which cannot gain fields.
#[derive(Clone, Debug)]
pub struct ExtraSettings {
    pub deep_after: Option<Duration>,
    pub slowdown: Option<f64>,
    pub is_migratable: bool,
    /// A state that is smaller than the settings say is raised when it is opened, and not refused.
    pub may_grow: bool,
    pub cache: Option<CacheSettings>,
    /// `None` to seal nothing.
    pub sealed: Option<(SealedPath, vault::Limits)>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum SealedPath {
    Given(PathBuf),
    /// If this cannot be used, the state directory is.
    Default(PathBuf),
}

impl SealedPath {
    /// The file's name in a state directory.
    pub const IN_STATE: &str = "sealed";

    pub fn path(&self) -> &PathBuf {
        let (Self::Given(path) | Self::Default(path)) = self;
        path
    }
}

impl ExtraSettings {
    /// Refuses a change to `other` that a running VM cannot make.
    pub fn check_change(&self, other: &Self) -> Result<(), String> {
        let path = |extra: &Self| extra.sealed.as_ref().map(|sealed| sealed.0.path().clone());
        let cache_size = |extra: &Self| extra.cache.map(|cache| cache.size);
        if path(self) != path(other) {
            Err("sealed can only be changed by a restart; move the file meanwhile".to_owned())
        } else if cache_size(self) != cache_size(other) {
            Err("cache-size can only be changed by a restart, which loses no swap".to_owned())
        } else {
            Ok(())
        }
    }

    pub fn check(&self, vm: &VmSettings) -> Result<(), String> {
        let keeps_none = self
            .sealed
            .as_ref()
            .is_some_and(|sealed| sealed.1.keep.is_zero());
        match self.slowdown {
            _ if self.is_migratable && keeps_none => Err(
                "a migratable VM needs keep-sealed over 0s, or it would lose its swap when its QEMU exits".to_owned(),
            ),
            Some(_) if vm.monitor.is_none() => Err(
                "a slowdown target needs a monitor to move the balloon: give qmp or qmp-listen"
                    .to_owned(),
            ),
            Some(share) if !(share > 0.0 && share <= 1.0) => {
                Err("a slowdown target must be over 0 and at most 100%".to_owned())
            }
            _ => Ok(()),
        }
    }
}

/// The same for [`HostLimits`].
#[derive(Clone, Debug, Default)]
pub struct HostExtras {
    pub total_budget: Option<ByteCount>,
    /// Where the state directories go, if the config file says.
    pub state_folder: Option<PathBuf>,
}

/// What all of a daemon's VMs move and are saved with. It changes only with a restart.
#[derive(Default)]
pub struct Links {
    pub peers: Peers,
    pub peer_listen: Option<SocketAddr>,
    pub seal_key: Option<Secret>,
}

/// What is not here stays as it is.
#[derive(Default)]
pub struct Extras {
    pub host: Option<HostExtras>,
    /// By name.
    pub vms: BTreeMap<String, ExtraSettings>,
}

/// A QMP socket.
#[derive(Clone, Debug, PartialEq)]
pub enum Monitor {
    /// QEMU listens.
    Connect(PathBuf),
    /// We do.
    Listen(PathBuf),
}

impl VmSettings {
    pub fn name(&self) -> &str {
        &self.store.name
    }

    /// The least RAM for zones.
    pub fn assured(&self) -> ByteCount {
        self.limits.assured(self.store.spill.is_some())
    }

    pub fn check(&self) -> Result<(), String> {
        let VmLimits {
            pool_min,
            pool_max,
            budget,
            ..
        } = self.limits;
        if pool_min < MIN_TIER_SIZE || pool_max > MAX_TIER_SIZE {
            return Err(format!(
                "a pool's limits must be from {MIN_TIER_SIZE} to {MAX_TIER_SIZE}"
            ));
        }
        if pool_min > pool_max {
            return Err(format!(
                "pool-min, {pool_min}, is over pool-max, {pool_max}"
            ));
        }
        let Some(budget) = budget else {
            return Ok(());
        };
        let floor = self.limits.floor(budget);
        if self.monitor.is_none() {
            Err(
                "a VM's budget needs a monitor to move the balloon: give qmp or qmp-listen"
                    .to_owned(),
            )
        } else if self.store.spill.is_none() {
            Err(
                "a VM's budget needs a spill, for when the guest takes RAM back from the pool"
                    .to_owned(),
            )
        } else if floor.0.saturating_add(pool_min.0) > budget.0 {
            Err(format!(
                "a budget of {budget} cannot hold guest-min, {floor}, and pool-min, {pool_min}"
            ))
        } else {
            Ok(())
        }
    }

    /// Refuses a change to `other` that a running VM cannot make, and says how to make it.
    pub fn check_change(&self, other: &Self) -> Result<(), String> {
        const RESTART: &str = "can only be changed by a restart";
        const ANEW: &str = "cannot change under a guest, even by a restart; shut the guest down, \
                            remove the VM from the file, delete its state directory, and add it again";
        const SHRINK: &str = "cannot change under a guest, except to grow; to lower it, shut the guest down, \
                              remove the VM from the file, delete its state directory, and add it again";
        let (store, device) = ((&self.store, &other.store), (self.device, other.device));
        let spill = |vm: &Self| vm.store.spill.as_ref().map(|spill| spill.path.clone());
        let changes = [
            ("socket-path", ANEW, self.socket != other.socket),
            ("state-dir", ANEW, store.0.state_dir != store.1.state_dir),
            ("size", SHRINK, store.1.capacity < store.0.capacity),
            ("spill", ANEW, spill(self) != spill(other)),
            (
                "spill-max or spill-overwrite",
                RESTART,
                store.0.spill != store.1.spill,
            ),
            (
                "socket-group",
                RESTART,
                self.socket_group != other.socket_group,
            ),
            ("codec", RESTART, store.0.codec != store.1.codec),
            ("threads", RESTART, device.0.threads != device.1.threads),
            ("poll-max", RESTART, device.0.poll_max != device.1.poll_max),
            ("retain", RESTART, device.0.retain != device.1.retain),
        ];
        match changes.into_iter().find(|change| change.2) {
            Some((key, how, _)) => Err(format!("{key} {how}")),
            None => Ok(()),
        }
    }
}

impl HostLimits {
    pub fn check<'a>(&self, vms: impl IntoIterator<Item = &'a VmSettings>) -> Result<(), String> {
        let assured = ByteCount(vms.into_iter().map(|vm| vm.assured().0).sum());
        match self.budget {
            Some(budget) if assured > budget => Err(format!(
                "the pools' minimums come to {assured}, which is over the host's budget of {budget} \
                 (a pool without a spill counts with its pool-max)"
            )),
            _ => Ok(()),
        }
    }
}
