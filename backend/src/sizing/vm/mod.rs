//! What is decided for one VM.
//!
//! `policy` turns a sample into a claim on the host, and a grant into a plan. `guest` joins
//! all that has a say in the guest's size. If the VM has a `budget`, `split` divides that between
//! guest and pool, within what the `swap_floor` and the guest's `pressure` allow. With a slowdown
//! target, `squeeze` takes more, as far as the guest's `stalls` allow. Under a total budget, the
//! guest's `demand` goes into the VM's `stake`.

mod budget;
mod copies;
mod demand;
mod guest;
mod guest_cost;
mod pacing;
mod pinning;
mod policy;
mod pressure;
mod split;
mod squeeze;
mod stake;
mod stalls;
mod swap_floor;
mod tariff;

pub use self::policy::{Grant, QUIET, VmPolicy};
pub use self::split::{Balloon, Limits, Plan, Reason, Split};
pub use self::stake::Stake;
