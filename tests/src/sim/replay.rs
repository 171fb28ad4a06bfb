//! Putting the steps of a real daemon through the policy again.

use anyhow::{Context, Result, ensure};
use pagepress::sizing::{HostObservation, HostPlan, Policy, Why};
use serde_json::Value;

/// The `PAGEPRESS_LOG` with which a daemon logs its steps.
pub const LOG_FILTER: &str = "info,sizing_steps=trace";

pub struct Step {
    pub seen: HostObservation,
    pub plan: HostPlan,
}

/// Gives a new policy each observation in the `log` of one daemon, and fails unless it
/// makes the very plan that the daemon did.
pub fn replay(log: &str) -> Result<Vec<Step>> {
    let mut policy = Policy::default();
    // The last line may be half written.
    let lines = log
        .split_inclusive('\n')
        .filter(|line| line.ends_with('\n'));
    let records = lines.filter_map(|line| line.split_once(" TRACE] "));
    let replay_one = |(index, (_, json)): (usize, (&str, &str))| {
        let mut record: Value =
            serde_json::from_str(json).with_context(|| format!("step {index}"))?;
        let seen = serde_json::from_value(record["seen"].take())?;
        let plan = policy.step(&seen);
        let (replayed, live) = (serde_json::to_value(&plan)?, &record["plan"]);
        ensure!(
            replayed == *live,
            "step {index} gave {replayed}, but live it gave {live}"
        );
        Ok(Step { seen, plan })
    };
    records.enumerate().map(replay_one).collect()
}

/// Fails unless each of `reasons` decided a VM's plan in some step.
pub fn check_reasons(steps: &[Step], reasons: &[Why]) -> Result<()> {
    let plans = || steps.iter().flat_map(|step| step.plan.vms.values());
    for &why in reasons {
        ensure!(plans().any(|plan| plan.why == why), "no step had {why:?}");
    }
    Ok(())
}
