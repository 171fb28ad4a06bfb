//! All that the policy is told: plain counts and sizes, with no judgement in them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::forecast::{Refaults, Reuses};
use super::limits::{HostLimits, VmLimits};
use super::units::Seconds;
use crate::units::ByteCount;

/// Tells one VM from the others. A VM that is removed and added again has a new one.
pub type VmId = u64;

#[derive(Clone, Deserialize, Serialize)]
#[non_exhaustive]
pub struct HostObservation {
    /// Since the last step.
    pub elapsed: Seconds,
    pub limits: HostLimits,
    /// For all guests and pools together.
    pub total_budget: Option<ByteCount>,
    /// What the pools of VMs that are no longer served hold.
    pub leftover: ByteCount,
    /// The host's RAM, and that of each cgroup that limits the daemon.
    pub memory: Vec<Memory>,
    /// The policy forgets a VM that is left out.
    pub vms: BTreeMap<VmId, VmObservation>,
}

impl HostObservation {
    pub fn new(elapsed: Seconds, limits: HostLimits) -> Self {
        Self {
            elapsed,
            limits,
            total_budget: None,
            leftover: ByteCount(0),
            memory: Vec::new(),
            vms: BTreeMap::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
#[non_exhaustive]
pub struct Memory {
    pub total: ByteCount,
    /// Without the cache that the kernel can drop. In a cgroup it can pass the total.
    pub used: ByteCount,
}

#[derive(Clone, Deserialize, Serialize)]
#[non_exhaustive]
pub struct VmObservation {
    pub limits: VmLimits,
    /// The share of its time that the guest may lose, so that the host saves RAM.
    pub slowdown: Option<f64>,
    /// The cap on its cache's RAM, if it has one.
    pub cache_max: ByteCount,
    pub counters: Counters,
    /// What its VMM has used of the host's CPUs, if it has a monitor and the daemon can see that process.
    pub cpu_time: Option<Seconds>,
    /// How many its driver has sent.
    pub reports: u64,
    /// What takes system calls to find out, and so is given only when the policy wants it.
    pub sample: Option<Sample>,
}

impl VmObservation {
    pub fn new(limits: VmLimits, counters: Counters) -> Self {
        Self {
            limits,
            slowdown: None,
            cache_max: ByteCount(0),
            counters,
            cpu_time: None,
            reports: 0,
            sample: None,
        }
    }
}

/// Since the VM was started.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Counters {
    pub written_pages: u64,
    /// Those of the writes that were timed.
    pub stores: Timings,
    pub pool_faults: Timings,
    pub disk_faults: Timings,
    /// Blocks that were looked for in its cache.
    pub cache_reads: u64,
}

/// Some events, and the time that they took together.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Timings {
    pub count: u64,
    pub time: Seconds,
}

#[derive(Clone, Default, Deserialize, Serialize)]
#[non_exhaustive]
pub struct Sample {
    /// Since the last sample.
    pub refaults: Refaults,
    pub store: StoreSample,
    pub guest: GuestSample,
    pub cache: Option<CacheSample>,
}

/// The copies of blocks of the guest's disks.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[non_exhaustive]
pub struct CacheSample {
    /// The most that it can hold, before compression.
    pub size: ByteCount,
    /// RAM held, metadata included, and the part of that in zones.
    pub held: ByteCount,
    pub zones: ByteCount,
    /// Those that it holds, and those of which it knows when they were read.
    pub blocks: u64,
    pub remembered: u64,
    /// These three are in blocks, since the VM was started.
    pub hits: u64,
    pub stored: u64,
    pub unfit: u64,
    /// Since the last sample.
    pub reuses: Reuses,
    /// For one block, by the guest's word.
    pub disk_time: Seconds,
    /// What the filesystem that it shares with pools has free, and in all, if that has a limit.
    pub space: Option<(ByteCount, ByteCount)>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
#[non_exhaustive]
pub struct StoreSample {
    /// The size of the device.
    pub capacity: ByteCount,
    /// In all tiers.
    pub stored_pages: u64,
    /// About how many of those have been read since they were written.
    pub read_pages: u64,
    /// Writes refused for want of room, since the VM was started.
    pub refused_writes: u64,
    /// RAM held, metadata included.
    pub held: ByteCount,
    /// The part of that in zones, and the part of those in live records.
    pub zones: ByteCount,
    pub records: ByteCount,
    /// What the zones may take now.
    pub limit: ByteCount,
    pub spill: Option<SpillSample>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
#[non_exhaustive]
pub struct SpillSample {
    pub max: ByteCount,
    pub pages: u64,
    pub records: ByteCount,
    /// It is full, broken or stalled.
    pub is_failing: bool,
    /// One read, timed when the VM was started.
    pub read_time: Seconds,
}

/// All but the flags, `resident` and the balloon's `ram` is the guest's word, and may be a lie.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
#[non_exhaustive]
pub struct GuestSample {
    pub is_connected: bool,
    /// QEMU is copying its RAM to another host.
    pub is_migrating: bool,
    pub has_monitor: bool,
    /// What the host holds of its RAM, once it has started the device.
    pub resident: Option<ByteCount>,
    pub is_hugetlb: bool,
    /// `None` while it is out of reach.
    pub balloon: Option<BalloonSample>,
    /// These two are since it booted, if it has our driver.
    pub file_refaults: Option<u64>,
    pub oom_kills: Option<u64>,
    /// Its RAM, which may include the balloon.
    pub total: Option<ByteCount>,
    pub times: Option<GuestTimes>,
    /// What it has in RAM that it could swap out.
    pub anon: Option<ByteCount>,
    /// File pages that it has dropped since it booted.
    pub file_evictions: Option<u64>,
    pub reclaim: Option<Reclaim>,
}

/// What our driver does to make room for the balloon.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
#[non_exhaustive]
pub struct Reclaim {
    /// What the guest can allocate before it must reclaim.
    pub room: ByteCount,
    /// What the driver has reclaimed when asked, since it was loaded.
    pub done: ByteCount,
}

/// Since the guest booted.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Serialize)]
#[non_exhaustive]
pub struct GuestTimes {
    /// In which some task waited for memory.
    pub stalled: Seconds,
    /// For reads of the device.
    pub waited: Seconds,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
#[non_exhaustive]
pub struct BalloonSample {
    /// What the guest has now, and with an empty balloon.
    pub guest: ByteCount,
    pub ram: ByteCount,
    /// Major faults that were not swap-ins, since it booted, if its driver tells.
    pub file_faults: Option<u64>,
    /// What it does not use, and that with the cache that it could drop, if its driver tells.
    pub free: Option<ByteCount>,
    pub available: Option<ByteCount>,
    /// Of the disks that QEMU serves.
    pub disk_reads: Timings,
}
