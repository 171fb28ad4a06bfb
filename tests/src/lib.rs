//! What the black-box tests, the demo and the benchmarks share.

pub mod capture;
pub mod client;
pub mod command;
pub mod daemon;
pub mod demo;
pub mod estimate;
pub mod faulty_disk;
pub mod fleet;
pub mod guest;
pub mod kills;
pub mod metrics;
pub mod model;
pub mod packages;
pub mod pages;
pub mod raw;
pub mod sim;
pub mod steps;
pub mod wait;
