//! The status with the fields that came after [`Status`] was released, which cannot gain
//! any. As JSON, the two differ only in those. The field names are public.

use std::net::SocketAddr;
use std::ops::Deref;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::cache::CacheReport;
use super::host::Host;
use super::migration::{Migration, PeerReport};
use super::savings::{Footprint, Saved, Slowdown};
use super::settings::ExtraSettings;
use super::status::{Status, VmStatus};
use super::vm::Vm;
use crate::store::{ByteCount, Level};

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Report {
    pub version: String,
    pub pid: u32,
    pub config: Option<String>,
    pub budget_bytes: Option<u64>,
    pub host_spare_bytes: i64,
    pub config_stale: bool,
    /// What all guests and pools hold, with the pools of removed VMs.
    pub host_ram_bytes: u64,
    pub saved: Saved,
    pub total_budget: Option<TotalReport>,
    pub removed: Vec<RemovedReport>,
    pub peer_listen: Option<SocketAddr>,
    pub peers: Vec<PeerReport>,
    /// Sealed pages can be opened after the host has rebooted.
    pub has_seal_key: bool,
    pub vms: Vec<VmReport>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct TotalReport {
    pub bytes: u64,
    pub met: bool,
    /// The least that the VMs can be brought to.
    pub floors_bytes: u64,
}

impl TotalReport {
    pub fn of(host: &Host) -> Option<Self> {
        let plan = *host.total.lock();
        Some(Self {
            bytes: host.total_budget()?.0,
            met: plan.is_some_and(|plan| plan.is_met),
            floors_bytes: plan.map_or(0, |plan| plan.floors.0),
        })
    }
}

/// The pool of a VM that is no longer served.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct RemovedReport {
    pub state_dir: String,
    pub ram_held_bytes: u64,
}

impl RemovedReport {
    pub fn all(host: &Host) -> Vec<Self> {
        let report = |(dir, bytes): (&Path, ByteCount)| Self {
            state_dir: dir.to_string_lossy().into_owned(),
            ram_held_bytes: bytes.0,
        };
        host.leftovers.lock().all().map(report).collect()
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct VmReport {
    #[serde(flatten)]
    pub status: VmStatus,
    #[serde(flatten)]
    pub extra: ExtraDescription,
    /// Empty if the daemon is too old to say.
    pub levels: Vec<LevelReport>,
    /// These two are `None` if it is.
    pub footprint: Option<Footprint>,
    pub slowdown: Option<Slowdown>,
    pub migration: Migration,
    pub cache: Option<CacheReport>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct ExtraDescription {
    /// `None` for never.
    pub deep_after_seconds: Option<f64>,
    /// A fraction.
    pub slowdown_target: Option<f64>,
    pub migratable: bool,
    /// These two are `None` without a cache.
    pub cache_size_bytes: Option<u64>,
    pub cache_max_bytes: Option<u64>,
}

/// The pool's pages at one level, and the bytes of their records.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct LevelReport {
    pub level: String,
    pub pages: u64,
    pub bytes: u64,
}

impl Deref for VmReport {
    type Target = VmStatus;

    fn deref(&self) -> &VmStatus {
        &self.status
    }
}

impl From<ExtraSettings> for ExtraDescription {
    fn from(extra: ExtraSettings) -> Self {
        Self {
            deep_after_seconds: extra.deep_after.map(|age| age.as_secs_f64()),
            slowdown_target: extra.slowdown,
            migratable: extra.is_migratable,
            cache_size_bytes: extra.cache.map(|cache| cache.size.0),
            cache_max_bytes: extra.cache.map(|cache| cache.max.0),
        }
    }
}

impl From<&Host> for Report {
    fn from(host: &Host) -> Self {
        let Status {
            version,
            pid,
            config,
            budget_bytes,
            host_spare_bytes,
            config_stale,
            vms: _,
        } = Status::without_vms(host);
        let vms: Vec<_> = host.vms().iter().map(|vm| VmReport::from(&**vm)).collect();
        let (footprints, removed) = (
            vms.iter().flat_map(|vm| &vm.footprint),
            RemovedReport::all(host),
        );
        let held = (footprints.clone().map(|footprint| footprint.host_ram_bytes))
            .chain(removed.iter().map(|vm| vm.ram_held_bytes));
        Self {
            version,
            pid,
            config,
            budget_bytes,
            host_spare_bytes,
            config_stale,
            host_ram_bytes: held.sum(),
            saved: footprints.map(|footprint| footprint.saved).sum(),
            total_budget: TotalReport::of(host),
            removed,
            peer_listen: host.links.peer_listen,
            peers: PeerReport::all(&host.links.peers),
            has_seal_key: host.links.seal_key.is_some(),
            vms,
        }
    }
}

impl From<&Vm> for VmReport {
    fn from(vm: &Vm) -> Self {
        let stats = vm.device.store.stats();
        let level = |&level: &Level| LevelReport {
            level: level.name().to_owned(),
            pages: stats.usage.pages_at(level),
            bytes: stats.usage.bytes_at(level),
        };
        Self {
            footprint: Some(Footprint::new(vm, &stats)),
            slowdown: Some(vm.into()),
            migration: Migration::new(vm, stats.usage.stored_pages()),
            status: VmStatus::new(vm, stats),
            cache: vm.device.cache.as_deref().map(CacheReport::from),
            extra: vm.extra().into(),
            levels: Level::ALL.iter().map(level).collect(),
        }
    }
}
