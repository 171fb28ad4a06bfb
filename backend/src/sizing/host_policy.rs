//! The policy's one entry point: a step for the host and all its VMs.

use std::collections::BTreeMap;
use std::time::Duration;

use super::forecast::Model;
use super::limits::Reserve;
use super::observation::{HostObservation, Memory, VmId, VmObservation};
use super::outlook::Outlook;
use super::plan::{HostPlan, TotalPlan, VmPlan};
use super::share::share_above_floors;
use super::total::Total;
use super::units::{Frames, Seconds};
use super::vm::{Grant, QUIET, VmPolicy};
use super::why::Why;
use crate::units::ByteCount;

/// The same observations, in the same order, always give the same plans.
#[derive(Default)]
#[non_exhaustive]
pub struct Policy {
    now: Seconds,
    /// When any VM last did anything.
    active_at: Seconds,
    vms: BTreeMap<VmId, VmPolicy>,
    total: Total,
}

/// What all pools and caches together may hold.
struct Allowance {
    frames: Frames,
    /// What keeps it from being more.
    scarcity: Why,
    /// The host cannot afford even the pools' minimums.
    is_below_minimums: bool,
}

/// A pool that waits for its grant.
struct Turn<'a> {
    id: VmId,
    vm: &'a mut VmPolicy,
    floor: Frames,
    target: Frames,
    cache: Frames,
}

impl Policy {
    /// How often a step is due.
    pub const INTERVAL: Duration = Duration::from_millis(100);

    /// Whether the step that comes `elapsed` after the last should have a sample of this VM.
    pub fn wants_sample(&self, elapsed: Seconds, id: VmId, seen: &VmObservation) -> bool {
        (self.vms.get(&id)).is_none_or(|vm| vm.wants_sample(self.now + elapsed, seen))
    }

    /// Whether a step can be left out, `elapsed` after the last, if no VM has moved a page lately.
    pub(crate) fn may_rest(&self, elapsed: Seconds, memory: &[Memory], reserve: Reserve) -> bool {
        let is_quiet = self.now - self.active_at > QUIET;
        is_quiet && elapsed < QUIET && spare(memory, reserve) >= Frames::ZERO
    }

    pub fn step(&mut self, seen: &HostObservation) -> HostPlan {
        let before = self.now;
        self.now = before + seen.elapsed;
        self.vms.retain(|id, _| seen.vms.contains_key(id));
        let is_shared = seen.total_budget.is_some();
        for (&id, seen) in &seen.vms {
            let vm = self
                .vms
                .entry(id)
                .or_insert_with(|| VmPolicy::new(before, seen));
            vm.set_shared(is_shared);
            vm.observe(self.now, seen);
        }
        let spare = spare(&seen.memory, seen.limits.reserve);
        let (total, relief) = self.allot(seen, spare);
        // No pool spills for the host's sake what idle guests are about to give.
        let coming = (spare + relief).min(spare.max(Frames::ZERO));
        let budget = (seen.limits.budget).map(|budget| Frames::from(budget) - seen.leftover.into());
        let vms = self.share_out(&self.allowance(coming, budget));
        self.active_at =
            (self.vms.values().map(VmPolicy::active_at)).fold(self.active_at, Seconds::max);
        HostPlan {
            spare,
            is_short: vms.values().any(|vm| vm.why == Why::HostPressure),
            total,
            vms,
        }
    }

    /// Before its first step, a VM has the outlook of one that has done nothing.
    pub(crate) fn outlook(&self, id: VmId, capacity: ByteCount) -> Outlook {
        match self.vms.get(&id) {
            Some(vm) => Outlook::new(vm.model(), capacity),
            None => Outlook::new(&Model::new(0.0), capacity),
        }
    }

    /// Also gives what idle VMs are about to free.
    fn allot(&mut self, seen: &HostObservation, spare: Frames) -> (Option<TotalPlan>, Frames) {
        let Some(total) = seen.total_budget else {
            self.total = Total::default();
            return (None, Frames::ZERO);
        };
        let holders: Vec<_> = self.vms.values().filter_map(VmPolicy::stake).collect();
        let bounds = (total.into(), seen.leftover.into(), spare);
        let division = self.total.divide(self.now, bounds, &holders);
        let holders = self.vms.values_mut().filter(|vm| vm.stake().is_some());
        (holders.zip(division.allotments)).for_each(|(vm, allotment)| vm.allot(allotment));
        (Some(division.plan), division.relief)
    }

    fn sum(&self, part: fn(&VmPolicy) -> Frames) -> Frames {
        self.vms.values().map(part).sum()
    }

    fn allowance(&self, spare: Frames, budget: Option<Frames>) -> Allowance {
        let affordable = self.sum(VmPolicy::counted) + self.sum(VmPolicy::cache_held) + spare;
        let budget = budget.unwrap_or(Frames::UNLIMITED);
        Allowance {
            frames: affordable.min(budget),
            scarcity: match affordable < budget {
                true => Why::HostPressure,
                false => Why::HostBudget,
            },
            is_below_minimums: affordable < self.sum(VmPolicy::minimum),
        }
    }

    fn share_among_caches(&self, room: Frames) -> Vec<Frames> {
        let requests: Vec<_> = self.vms.values().map(VmPolicy::cache_request).collect();
        (share_above_floors(room.0, &requests)
            .into_iter()
            .map(Frames))
        .collect()
    }

    fn share_out(&mut self, allowance: &Allowance) -> BTreeMap<VmId, VmPlan> {
        // A spilled page is better than a killed VM, so minimums give way in the end.
        let must_yield = allowance.is_below_minimums;
        let requests: Vec<_> = self.vms.values().map(|vm| vm.request(must_yield)).collect();
        // Caches compete for what no pool needs.
        let for_caches = (allowance.frames - self.sum(VmPolicy::need)).max(Frames::ZERO);
        let caches = self.share_among_caches(for_caches);
        let cache_share =
            for_caches / self.vms.values().filter(|vm| vm.has_cache()).count().max(1) as f64;
        let for_pools = allowance.frames - caches.iter().copied().sum();
        let targets = share_above_floors(for_pools.max(Frames::ZERO).0, &requests);

        // A pool grows only into what the others have given up. The fullest goes first.
        let cached =
            (self.vms.values().zip(&caches)).map(|(vm, &cache)| cache.max(vm.cache_held()));
        let mut free = allowance.frames - self.sum(VmPolicy::committed) - cached.sum();
        let mut turns: Vec<_> = (self.vms.iter_mut().zip(targets).zip(caches))
            .map(|(((&id, vm), target), cache)| Turn {
                id,
                cache,
                floor: Frames(vm.request(must_yield).floor),
                target: Frames(target),
                vm,
            })
            .collect();
        let room = |turn: &Turn<'_>| turn.vm.committed() - turn.vm.held();
        turns.sort_by(|a, b| room(a).0.total_cmp(&room(b).0));
        let mut plans = BTreeMap::new();
        for Turn {
            id,
            vm,
            floor,
            target,
            cache,
        } in turns
        {
            let before = vm.committed();
            let grant = Grant {
                now: target.min(before + free.max(Frames::ZERO)).max(floor),
                target,
                scarcity: allowance.scarcity,
                cache,
                cache_share,
            };
            plans.insert(id, vm.accept(self.now, grant));
            free = free - (vm.committed() - before);
        }
        plans
    }
}

/// What is available over the reserve, where that is least.
pub(crate) fn spare(memory: &[Memory], reserve: Reserve) -> Frames {
    let spare = |memory: &Memory| {
        let total = Frames::from(memory.total);
        let reserve = match reserve {
            Reserve::Bytes(bytes) => bytes.into(),
            Reserve::Share(share) => total * share,
        };
        total - memory.used.into() - reserve
    };
    memory
        .iter()
        .map(spare)
        .fold(Frames::UNLIMITED, Frames::min)
}
