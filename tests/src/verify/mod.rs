//! Loads that check every answer, and the steps and assertions that many tests share.

pub mod kills;
pub mod model;
pub mod scripted;
pub mod steps;
