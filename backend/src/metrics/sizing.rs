//! The metrics of the sizing policy: what it knows, what it chose, and what it foresees.

use std::sync::atomic::Ordering::Relaxed;

use super::samples::Samples;
use crate::control::{Host, Outlook, Vm, Why};

pub fn add(samples: &mut Samples, host: &Host, vm: &Vm) {
    let (limits, decision, standing) = (vm.settings().limits, vm.decision(), host.standing());
    let guest = decision.guest.as_ref();
    for (name, size) in [
        (
            ("pool_min_bytes", "RAM for zones that no budget takes away."),
            Some(limits.pool_min),
        ),
        (
            ("pool_max_bytes", "The cap on host RAM for zones."),
            Some(limits.pool_max),
        ),
        (
            (
                "pool_target_bytes",
                "The RAM chosen for the pool, metadata included.",
            ),
            Some(decision.pool_target),
        ),
        (
            (
                "budget_bytes",
                "The budget for guest RAM and the pool together.",
            ),
            limits.budget,
        ),
        (
            ("guest_target_bytes", "The RAM chosen for the guest."),
            decision.guest_target,
        ),
        (
            (
                "guest_ram_bytes",
                "The RAM that the balloon leaves the guest.",
            ),
            guest.and_then(|guest| guest.clone().ok()),
        ),
        (
            (
                "host_budget_bytes",
                "The budget for all of this daemon's pools.",
            ),
            host.limits().budget,
        ),
    ] {
        if let Some(size) = size {
            samples.gauge(name, None, size.0 as f64);
        }
    }
    for (name, flag) in [
        (
            (
                "budget_met",
                "Whether guest RAM and the pool are known to be within the budget.",
            ),
            decision.budget_met,
        ),
        (
            (
                "balloon_reachable",
                "Whether the monitor answers, and has a balloon.",
            ),
            guest.map(Result::is_ok),
        ),
        (
            (
                "loop_detected",
                "Whether the pool keeps a stable part of a loop that it cannot hold.",
            ),
            Some(decision.looping),
        ),
        (
            ("config_stale", "Whether the last reload was refused."),
            Some(host.is_stale.load(Relaxed)),
        ),
    ] {
        if let Some(flag) = flag {
            samples.gauge(name, None, u8::from(flag).into());
        }
    }
    samples.gauge(
        (
            "host_spare_bytes",
            "RAM available on the host and in the daemon's cgroups, over the reserve.",
        ),
        None,
        standing.spare_bytes,
    );
    for (why, label, _) in Why::ALL {
        samples.gauge(
            (
                "sizing_reason",
                "1 for the reason why the pool has its size.",
            ),
            Some(("reason", label)),
            u8::from(why == decision.why).into(),
        );
    }
    outlook(samples, &vm.outlook());
}

fn outlook(samples: &mut Samples, outlook: &Outlook) {
    for (part, seconds) in [("trip", outlook.costs.fault), ("disk", outlook.costs.disk)] {
        samples.gauge(
            (
                "fault_cost_seconds",
                "The measured cost of a page's trip out and back, and what the disk adds.",
            ),
            Some(("part", part)),
            seconds,
        );
    }
    for (distance, ratio) in &outlook.curve {
        samples.gauge(
            ("miss_ratio", "The share of recent faults that came from further back than this many bytes of pages."),
            Some(("distance", &distance.0.to_string())),
            *ratio,
        );
    }
    for (scale, rate) in &outlook.disk_faults {
        samples.gauge(
            (
                "predicted_disk_faults_per_second",
                "Disk faults foreseen with the pool at this multiple of its size.",
            ),
            Some(("pool_scale", &scale.to_string())),
            *rate,
        );
    }
}
