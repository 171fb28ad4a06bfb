//! What is known of one VM's paging, and what other sizes would cost it.
//!
//! `stack` measures refault distances, `curve` remembers them and forecasts from them,
//! and `model` adds the measured `costs`. Sizes here are plain numbers of frames.

mod costs;
mod curve;
mod histogram;
mod model;
mod reuses;
mod stack;

pub use self::costs::{Costs, REREAD_WORK, Timed, Work, cheapest};
pub use self::curve::{Curve, Forecast, Forecaster};
pub(super) use self::model::{DOUBT, Prices};
pub use self::model::{Holdings, Model, Observation, Rates, Retention};
pub use self::reuses::Reuses;
pub use self::stack::{Refaults, Sampler, Stack};
