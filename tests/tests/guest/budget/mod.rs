//! Balloons and pools under a budget.

mod balloon;
mod sharing;
