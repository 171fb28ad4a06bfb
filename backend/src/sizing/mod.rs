//! How much RAM each guest and each pool should have. `docs/sizing.md` gives the reasons.
//!
//! It is pure, with no clock and no I/O: [`Policy::step`] takes a [`HostObservation`] and
//! gives a [`HostPlan`]. The daemon and the simulator both call just that. RAM is counted
//! in [`Frames`], and what is swapped out in pages.
//!
//! In a step, each `vm` renews its `forecast`, sizes its guest by its budget and its slowdown
//! target, and makes a claim for its pool. `host_policy` then has `share` divide what the
//! host can give among the claims. With a `total` budget, whole VMs make claims too, and what
//! each is allotted is its budget in the next step. At each level, a `cache` gets what no pool needs.

mod cache;
mod forecast;
mod host_policy;
mod limits;
mod mean;
mod observation;
mod outlook;
mod plan;
mod share;
#[cfg(test)]
mod tests;
mod total;
mod units;
mod verdict;
mod vm;
mod why;

pub use self::forecast::{
    Costs, Curve, Forecast, Forecaster, Holdings, Model, Observation, Rates, Refaults, Retention,
    Reuses, Sampler, Stack, Timed, Work, cheapest,
};
pub use self::host_policy::Policy;
pub(crate) use self::host_policy::spare;
pub use self::limits::{HostLimits, Reserve, VmLimits};
pub use self::observation::{
    BalloonSample, CacheSample, Counters, GuestSample, GuestTimes, HostObservation, Memory,
    Reclaim, Sample, SpillSample, StoreSample, Timings, VmId, VmObservation,
};
pub use self::outlook::Outlook;
pub use self::plan::{
    BalloonOrder, CachePlan, GuestPlan, HostPlan, Notice, Phase, TotalPlan, VmPlan,
};
pub use self::share::{Claim, share};
pub use self::units::{Frames, Seconds};
pub use self::vm::{Balloon, Limits, Plan, Reason, Split};
pub use self::why::Why;
