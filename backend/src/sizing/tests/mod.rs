//! Each rule of the policy, through its one entry point. This file has the rig.

mod budget;
mod cache;
mod costs;
mod host;
mod slowdown;
mod total;

use super::host_policy::Policy;
use super::limits::{HostLimits, Reserve, VmLimits};
use super::observation::{
    BalloonSample, Counters, GuestSample, GuestTimes, HostObservation, Memory, Sample, SpillSample,
    StoreSample, VmId, VmObservation,
};
use super::plan::{BalloonOrder, HostPlan, Notice, Phase, VmPlan};
use super::units::Seconds;
use super::why::Why;
use crate::units::ByteCount;

/// Sums of it are exact.
const STEP: Seconds = Seconds(0.125);

fn mib(count: u64) -> ByteCount {
    ByteCount(count << 20)
}

/// A VM without a budget, whose pool holds 64 MiB of pages that compress by half.
fn plain_vm() -> VmObservation {
    let limits = VmLimits {
        pool_min: mib(1),
        pool_max: mib(256),
        budget: None,
        guest_min: None,
    };
    let store = StoreSample {
        capacity: mib(4096),
        stored_pages: 128 << 8,
        held: mib(64),
        zones: mib(64),
        records: mib(64),
        limit: mib(64),
        spill: Some(SpillSample {
            max: mib(4096),
            read_time: Seconds(100e-6),
            ..SpillSample::default()
        }),
        ..StoreSample::default()
    };
    let sample = Sample {
        store,
        ..Sample::default()
    };
    VmObservation {
        sample: Some(sample),
        ..VmObservation::new(limits, Counters::default())
    }
}

/// The same, with a guest of 512 MiB under a budget of 256.
fn budgeted_vm() -> VmObservation {
    let mut vm = plain_vm();
    vm.limits.budget = Some(mib(256));
    sample(&mut vm).guest = GuestSample {
        is_connected: true,
        has_monitor: true,
        balloon: Some(BalloonSample {
            guest: mib(512),
            ram: mib(512),
            file_faults: Some(0),
            ..BalloonSample::default()
        }),
        file_refaults: Some(0),
        oom_kills: Some(0),
        ..GuestSample::default()
    };
    vm
}

fn sample(vm: &mut VmObservation) -> &mut Sample {
    vm.sample.as_mut().unwrap()
}

/// A host whose balloons obey at once, and whose pools keep what they hold.
struct Rig {
    policy: Policy,
    seen: HostObservation,
}

impl Rig {
    fn new(vms: impl IntoIterator<Item = VmObservation>) -> Self {
        let limits = HostLimits {
            budget: None,
            reserve: Reserve::Bytes(mib(100)),
        };
        let mut seen = HostObservation::new(STEP, limits);
        seen.vms = (0..).zip(vms).collect();
        Self {
            policy: Policy::default(),
            seen,
        }
    }

    /// One VM that has come down to its budget.
    fn settled() -> Self {
        let mut rig = Self::new([budgeted_vm()]);
        assert_eq!(rig.run(20).guest.budget_met, Some(true));
        assert!(rig.guest() <= mib(192));
        rig
    }

    fn vm(&mut self, id: VmId) -> &mut VmObservation {
        self.seen.vms.get_mut(&id).unwrap()
    }

    fn sample(&mut self) -> &mut Sample {
        sample(self.vm(0))
    }

    fn guest(&mut self) -> ByteCount {
        self.sample().guest.balloon.unwrap().guest
    }

    /// Leaves the host this much over its reserve.
    fn set_spare_mib(&mut self, spare: i64) {
        self.seen.memory = vec![Memory {
            total: mib(10_000),
            used: mib((9900 - spare) as u64),
        }];
    }

    fn step(&mut self) -> HostPlan {
        let plan = self.policy.step(&self.seen);
        for (&id, plan) in &plan.vms {
            let sample = sample(self.vm(id));
            sample.store.limit = plan.pool_limit;
            if let Some(BalloonOrder::Leave(bytes)) = plan.guest.balloon {
                sample.guest.balloon.as_mut().unwrap().guest = bytes;
            }
        }
        plan
    }

    /// The first VM's plans.
    fn plans(&mut self, seconds: usize) -> Vec<VmPlan> {
        (0..8 * seconds).map(|_| self.step().vms[&0]).collect()
    }

    fn run(&mut self, seconds: usize) -> VmPlan {
        self.plans(seconds).pop().unwrap()
    }
}
