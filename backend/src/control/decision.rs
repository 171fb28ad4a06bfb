//! What was decided for a VM, and why.

use crate::sizing::Why;
use crate::store::ByteCount;

#[derive(Clone, Debug, Default)]
pub struct Decision {
    pub why: Why,
    /// Metadata included.
    pub pool_target: ByteCount,
    /// Only under a budget, and with the balloon in reach.
    pub guest_target: Option<ByteCount>,
    /// What the balloon leaves the guest now; or why that is not known, if there is a monitor.
    pub guest: Option<Result<ByteCount, String>>,
    /// Whether guest and pool are known to be within the budget, if there is one.
    pub budget_met: Option<bool>,
    /// It keeps a stable part of a loop.
    pub looping: bool,
}
