//! How much RAM each guest and each pool should have. `docs/sizing.md` gives the reasons.
//!
//! It is pure: observations in, targets out, and no clock or I/O, so the simulator
//! drives the very code that ships. RAM is counted in *frames* of 4 KiB, and what is
//! swapped out in pages.
//!
//! `stack` measures refault distances, `curve` remembers them and forecasts from them,
//! and `model` adds the measured `costs`. From a model, `split` divides one VM's budget
//! between its guest and its pool, and `share` divides the host's among the pools.

mod costs;
mod curve;
mod histogram;
mod model;
mod share;
mod split;
mod stack;

pub use self::costs::{Costs, Timed, Work};
pub use self::curve::{Curve, Forecast, Forecaster};
pub use self::model::{Holdings, Model, Observation, Rates, Retention};
pub use self::share::{Claim, share};
pub use self::split::{Balloon, Limits, Plan, Reason, Split, cheapest};
pub use self::stack::{Refaults, Sampler, Stack};
