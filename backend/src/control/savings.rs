//! The host RAM that VMs take and save, as the operator is told. The field names are public.

use std::iter::Sum;

use serde::{Deserialize, Serialize};

use super::vm::Vm;
use crate::sizing::Phase;
use crate::store::{ByteCount, Stats, Tier};

/// Against a guest that has all of its memory in host RAM.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Saved {
    pub total_bytes: i64,
    /// Guest RAM that the host does not hold, and that no stored page accounts for.
    pub returned_bytes: i64,
    /// The pages in the pool, less the pool and the cache.
    pub compressed_bytes: i64,
    pub spilled_bytes: i64,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Footprint {
    /// With an empty balloon, if that is in reach.
    pub guest_size_bytes: Option<u64>,
    /// What the host holds of that, once the guest has started the device.
    pub guest_resident_bytes: Option<u64>,
    /// The same, the pool and the cache.
    pub host_ram_bytes: u64,
    pub ram_pinned: bool,
    pub allotment_bytes: Option<u64>,
    pub saved: Saved,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Slowdown {
    /// A fraction, over the last half minute or so.
    pub measured: f64,
    /// By the guest's own clock, and not by the daemon's estimate.
    pub timed: bool,
    /// These two are `None` without a target.
    pub phase: Option<String>,
    pub words: Option<String>,
}

impl Saved {
    fn new(returned_bytes: i64, compressed_bytes: i64, spilled_bytes: i64) -> Self {
        Self {
            total_bytes: (returned_bytes.saturating_add(compressed_bytes))
                .saturating_add(spilled_bytes),
            returned_bytes,
            compressed_bytes,
            spilled_bytes,
        }
    }
}

impl Sum for Saved {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |a, b| {
            Self::new(
                a.returned_bytes.saturating_add(b.returned_bytes),
                a.compressed_bytes.saturating_add(b.compressed_bytes),
                a.spilled_bytes.saturating_add(b.spilled_bytes),
            )
        })
    }
}

impl Footprint {
    pub fn new(vm: &Vm, stats: &Stats) -> Self {
        let reading = vm.balloon.lock().as_ref().map(|balloon| balloon.reading());
        let size = reading.and_then(Result::ok).map(|balloon| balloon.ram.0);
        let resident = vm.device.guest_ram.residence().map(|ram| ram.held.0);
        let [stored, spilled] = [stats.usage.stored_pages(), stats.usage.pages(Tier::Spill)]
            .map(|pages| ByteCount::of_pages(pages).0);
        let returned = (size.zip(resident))
            .map_or(0, |(size, resident)| size.saturating_sub(resident + stored));
        let cache = vm
            .device
            .cache
            .as_ref()
            .map(|cache| cache.holdings().held.0);
        let held = stats.pool_bytes.0 + cache.unwrap_or(0);
        let compressed = stored as i64 - spilled as i64 - held as i64;
        let plan = vm.guest_plan();
        Self {
            guest_size_bytes: size,
            guest_resident_bytes: resident,
            host_ram_bytes: resident.unwrap_or(0) + held,
            ram_pinned: plan.is_pinned,
            allotment_bytes: plan.allotment.map(|bytes| bytes.0),
            saved: Saved::new(
                returned.try_into().unwrap_or(i64::MAX),
                compressed,
                spilled as i64,
            ),
        }
    }
}

impl From<&Vm> for Slowdown {
    fn from(vm: &Vm) -> Self {
        let plan = vm.guest_plan();
        let phase = plan.phase.map(|phase| match phase {
            Phase::Taking => ("taking", "RAM is being taken back"),
            Phase::Resting => (
                "resting",
                "the guest has lately lost as much time as it may",
            ),
            Phase::Giving => ("giving", "the guest needs RAM, and is being given it"),
            Phase::AtFloor => (
                "at_floor",
                "the guest is at its floor, or has no more to give",
            ),
            Phase::NoSwap => ("no_swap", "the guest's swap is off, small or full"),
            Phase::NoBalloon => (
                "no_balloon",
                "the balloon is out of reach, or frees nothing",
            ),
        });
        Self {
            measured: plan.slowdown,
            timed: plan.is_slowdown_timed,
            phase: phase.map(|phase| phase.0.to_owned()),
            words: phase.map(|phase| phase.1.to_owned()),
        }
    }
}
