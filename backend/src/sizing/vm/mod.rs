//! What is decided for one VM.

mod split;

pub use self::split::{Balloon, Limits, Plan, Reason, Split, cheapest};
