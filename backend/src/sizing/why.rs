//! Why a pool has its size, as the operator is told.

use serde::Serialize;

#[derive(Clone, Copy, Debug, Default, Eq, PartialEq, Serialize)]
pub enum Why {
    #[default]
    Demand,
    Cheapest,
    Limit,
    GuestPressure,
    Swap,
    BalloonIgnored,
    NoBalloon,
    HostBudget,
    HostPressure,
}

impl Why {
    /// With its `reason` label, and its meaning.
    pub const ALL: [(Self, &str, &str); 9] = [
        (
            Self::Demand,
            "demand",
            "the pool has room for what the guest is sending",
        ),
        (
            Self::Cheapest,
            "cheapest",
            "a larger pool would cost more in faults than it saves in disk reads",
        ),
        (
            Self::Limit,
            "limit",
            "the pool would grow, but pool-max or guest-min forbids it",
        ),
        (
            Self::GuestPressure,
            "guest_pressure",
            "the guest was short of memory, and has been given some back",
        ),
        (
            Self::Swap,
            "swap",
            "the guest's swap is off, small or full, and could not hold what the balloon would push out",
        ),
        (
            Self::BalloonIgnored,
            "balloon_ignored",
            "the guest does not give up memory: it is paused, or lacks a balloon driver",
        ),
        (Self::NoBalloon, "no_balloon", "the balloon is out of reach"),
        (
            Self::HostBudget,
            "host_budget",
            "the pool would grow, but the host's budget saves more elsewhere or is spent",
        ),
        (
            Self::HostPressure,
            "host_pressure",
            "the host is short of memory, so the pool gives way",
        ),
    ];

    pub fn label(self) -> &'static str {
        Self::ALL[self as usize].1
    }

    pub fn words(self) -> &'static str {
        Self::ALL[self as usize].2
    }
}
