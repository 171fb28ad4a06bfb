//! All that the policy decides.

use std::collections::BTreeMap;

use serde::Serialize;

use super::forecast::Retention;
use super::observation::VmId;
use super::units::Frames;
use super::why::Why;
use crate::units::ByteCount;

#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct HostPlan {
    /// RAM available over the reserve; negative if that has been eaten into.
    pub spare: Frames,
    /// A pool is being held back for want of it.
    pub is_short: bool,
    /// If there is a total budget.
    pub total: Option<TotalPlan>,
    /// One for each VM that was observed.
    pub vms: BTreeMap<VmId, VmPlan>,
}

/// Both sizes take in the pools of VMs that were removed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct TotalPlan {
    /// By all guests and pools, with RAM that a guest has and has not touched.
    pub held: ByteCount,
    /// The least that they can be brought to.
    pub floors: ByteCount,
    pub is_met: bool,
    /// The operator is to be told whether it is.
    pub is_news: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct VmPlan {
    /// What the zones may take from now on.
    pub pool_limit: ByteCount,
    /// The limit only waits for the balloon or the next step, so nearing it is no reason to hurry.
    pub is_limit_soft: bool,
    /// Writes that find the pool full wait for a higher limit, and nothing is spilled.
    pub defers_spilling: bool,
    /// The guest would gain much from the RAM that packing and cleaning can free.
    pub is_ram_dear: bool,
    /// The guest should free the slot of each page that it reads.
    pub releases_reads: bool,
    /// Nothing has happened for a while, so the monitor and the guest's driver need seldom speak.
    pub is_dozing: bool,
    /// The size that the pool is on its way to, metadata included.
    pub pool_target: ByteCount,
    pub why: Why,
    pub retention: Retention,
    /// The pool keeps a stable part of a loop.
    pub is_looping: bool,
    pub guest: GuestPlan,
    pub cache: CachePlan,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct CachePlan {
    /// What the cache may hold from now on, metadata included.
    pub limit: ByteCount,
    /// What it may spend, even past that, on remembering blocks that it does not hold.
    pub history: ByteCount,
}

/// The part that is about the guest's RAM.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct GuestPlan {
    /// `None` leaves the balloon as it is.
    pub balloon: Option<BalloonOrder>,
    /// The size that the guest is on its way to, if the balloon is in reach.
    pub target: Option<ByteCount>,
    /// What its driver should keep free for the balloon to take, by reclaiming in idle time.
    pub spare: ByteCount,
    /// Whether guest and pool are known to be within the budget, if there is one.
    pub budget_met: Option<bool>,
    /// The share of its time that the guest has lately lost for want of RAM.
    pub slowdown: f64,
    /// The guest has timed that itself.
    pub is_slowdown_timed: bool,
    /// The VM's part of the total budget.
    pub allotment: Option<ByteCount>,
    /// `None` without a slowdown target.
    pub phase: Option<Phase>,
    /// The host keeps what the guest gives to the balloon.
    pub is_pinned: bool,
    pub notice: Option<Notice>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub enum BalloonOrder {
    /// Leave the guest this much.
    Leave(ByteCount),
    /// Give back all that was taken.
    Empty,
}

/// What a slowdown target has the balloon do.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub enum Phase {
    Taking,
    Resting,
    Giving,
    AtFloor,
    /// The guest's swap is off, small or full.
    NoSwap,
    /// The balloon is out of reach, or frees nothing.
    NoBalloon,
}

/// News for the operator, given once.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub enum Notice {
    BudgetUnmet { budget: ByteCount, why: Why },
    BudgetMetAgain,
    RamPinned,
}
