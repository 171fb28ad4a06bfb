//! The loop that observes every VM, asks the sizing policy, and carries out its plan.

mod act;
mod observe;

use std::sync::Arc;
use std::time::Instant;

use serde_json::json;
use tokio::time::MissedTickBehavior;

use self::act::Heard;
use super::host::{Host, Standing};
use super::host_memory::HostMemory;
use super::qemu::Balloon;
use super::vm::Vm;
use crate::sizing::{HostObservation, Policy, Seconds, VmObservation};
use crate::sys::sync::Mutex;

/// The log target that gets each step's observation and plan, as a line of JSON.
const STEPS: &str = "sizing_steps";

pub struct Governor {
    host: Arc<Host>,
    memory: HostMemory,
    stepped_at: Mutex<Instant>,
}

impl Governor {
    pub fn new(host: Arc<Host>, memory: HostMemory) -> Self {
        Self {
            host,
            memory,
            stepped_at: Mutex::new(Instant::now()),
        }
    }

    pub async fn run(self) {
        let mut ticks = tokio::time::interval(Policy::INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            if !self.may_rest() {
                self.step();
            }
        }
    }

    /// A step takes time for each VM, however idle.
    fn may_rest(&self) -> bool {
        let elapsed = self.stepped_at.lock().elapsed().into();
        let reserve = self.host.limits().reserve;
        self.host.stores_are_asleep()
            && (self.host.policy.lock()).may_rest(elapsed, &self.memory.read(), reserve)
    }

    pub fn step(&self) {
        let now = Instant::now();
        let before = std::mem::replace(&mut *self.stepped_at.lock(), now);
        let mut seen = HostObservation::new((now - before).into(), self.host.limits());
        seen.total_budget = self.host.total_budget();
        seen.leftover = {
            let mut leftovers = self.host.leftovers.lock();
            leftovers.forget_deleted();
            leftovers.bytes()
        };
        let vms = self.host.vms();
        // Held throughout, so that no order goes to another monitor than the one observed.
        let balloons: Vec<_> = vms.iter().map(|vm| vm.balloon.lock()).collect();
        let mut answers = Vec::new();
        for (vm, balloon) in vms.iter().zip(&balloons) {
            let (observation, heard) = self.observe(seen.elapsed, vm, balloon.as_ref());
            seen.vms.insert(vm.id, observation);
            answers.push(heard);
        }
        seen.memory = self.memory.read();

        let plan = self.host.policy.lock().step(&seen);
        log::trace!(target: STEPS, "{}", json!({ "seen": seen, "plan": plan }));

        for ((vm, balloon), heard) in vms.iter().zip(&balloons).zip(answers) {
            act::carry_out(&plan.vms[&vm.id], vm, balloon.as_ref());
            act::publish(&plan.vms[&vm.id], vm, heard);
        }
        drop(balloons);
        for vm in &vms {
            vm.device.holdings.expire();
            vm.device.tell_of_growth();
        }
        if let Some((total, budget)) = plan.total.zip(seen.total_budget) {
            act::tell_of_total(total, budget);
        }
        *self.host.total.lock() = plan.total;
        self.host.set_standing(Standing {
            spare_bytes: plan.spare.signed_bytes(),
            is_short: plan.is_short,
        });
    }

    fn observe(
        &self,
        elapsed: Seconds,
        vm: &Vm,
        balloon: Option<&Balloon>,
    ) -> (VmObservation, Heard) {
        let settings = vm.settings.lock();
        let mut seen = VmObservation::new(settings.limits, observe::counters(&vm.device));
        let extra = vm.extra.lock();
        seen.slowdown = extra.slowdown;
        seen.cache_max = extra.cache.map(|cache| cache.max).unwrap_or_default();
        drop(extra);
        seen.reports = vm.device.reports.count.get();
        seen.cpu_time = (balloon.and_then(|_| vm.device.peer_cpu_time())).map(Seconds::from);
        if !self.host.policy.lock().wants_sample(elapsed, vm.id, &seen) {
            return (seen, Heard::NotAsked);
        }
        let answer = balloon.map(Balloon::reading);
        seen.sample = Some(observe::sample(
            vm,
            &settings,
            answer.clone().and_then(Result::ok),
        ));
        (seen, answer.map_or(Heard::NoMonitor, Heard::Answer))
    }
}
