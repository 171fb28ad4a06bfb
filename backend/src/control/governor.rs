//! The loop that sizes every VM, and shares the host's RAM among the pools.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::MissedTickBehavior;

use super::decision::Why;
use super::host::{Host, Standing};
use super::host_memory::HostMemory;
use super::observe::{FRAME, frames};
use super::sizer::Sizer;
use crate::sizing::{Claim, share};

const TICK: Duration = Duration::from_millis(100);

pub struct Governor {
    host: Arc<Host>,
    memory: HostMemory,
}

impl Governor {
    pub fn new(host: Arc<Host>, memory: HostMemory) -> Self {
        Self { host, memory }
    }

    pub async fn run(self) {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            self.step();
        }
    }

    pub fn step(&self) {
        let (limits, vms) = (self.host.limits(), self.host.vms());
        let mut sizers: Vec<_> = vms.iter().map(|vm| vm.sizer.lock()).collect();
        for (vm, sizer) in vms.iter().zip(&mut sizers) {
            sizer.look(&vm.device, &vm.settings.lock());
        }
        let spare = self.memory.spare(limits.reserve);
        // A pool that cannot spill keeps its room, but only what it holds is taken from the others.
        let held = |sizer: &Sizer| {
            if sizer.can_spill {
                sizer.held
            } else {
                sizer.held.max(sizer.claim.min)
            }
        };
        let affordable = sizers.iter().map(|sizer| held(sizer)).sum::<f64>() + spare / FRAME;
        let budget = limits.budget.map_or(f64::INFINITY, frames);
        let (allowed, scarcity) = match affordable < budget {
            true => (affordable, Why::HostPressure),
            false => (budget, Why::HostBudget),
        };

        let mut claims: Vec<Claim> = sizers.iter().map(|sizer| sizer.claim.clone()).collect();
        // A spilled page is better than a killed VM, so minimums give way in the end.
        if claims.iter().map(|claim| claim.min).sum::<f64>() > affordable {
            for (claim, sizer) in claims.iter_mut().zip(&sizers) {
                if sizer.can_spill {
                    claim.savings.insert(0, (sizer.least(), -1e12));
                    claim.min = sizer.least();
                }
            }
        }
        let targets = share(allowed.max(0.0), &claims);

        // A pool grows only into what the others have given up. The fullest goes first.
        let mut free = allowed - sizers.iter().map(|sizer| sizer.committed).sum::<f64>();
        let mut order: Vec<usize> = (0..vms.len()).collect();
        let room = |index: usize| sizers[index].committed - sizers[index].held;
        order.sort_by(|&a, &b| room(a).total_cmp(&room(b)));
        for index in order {
            let (sizer, target) = (&mut sizers[index], targets[index]);
            let before = sizer.committed;
            let now = target.min(before + free.max(0.0)).max(claims[index].min);
            let pool_max = vms[index].settings.lock().limits.pool_max;
            sizer.grant((&vms[index].device, pool_max), (now, target), scarcity);
            free -= sizer.committed - before;
        }

        let is_short = sizers
            .iter()
            .any(|sizer| sizer.decision.why == Why::HostPressure);
        drop(sizers);
        self.host.set_standing(Standing {
            spare_bytes: spare,
            is_short,
        });
    }
}
