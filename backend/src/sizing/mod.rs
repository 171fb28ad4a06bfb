//! How much RAM each guest and each pool should have. `docs/sizing.md` gives the reasons.
//!
//! It is pure: observations in, targets out, and no clock or I/O, so the simulator
//! drives the very code that ships. RAM is counted in *frames* of 4 KiB, and what is
//! swapped out in pages.
//!
//! From a VM's `forecast`, `split` divides its budget between its guest and its pool, and
//! `share` divides the host's among the pools.

mod forecast;
mod limits;
mod observation;
mod plan;
mod share;
mod units;
mod vm;
mod why;

pub use self::forecast::{
    Costs, Curve, Forecast, Forecaster, Holdings, Model, Observation, Rates, Refaults, Retention,
    Sampler, Stack, Timed, Work,
};
pub use self::share::{Claim, share};
pub use self::vm::{Balloon, Limits, Plan, Reason, Split, cheapest};
