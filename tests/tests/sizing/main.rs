//! Sizing: the policy by itself, in the simulator, and in the daemon with libblkio.

mod budget;
mod idle;
mod monitor;
mod policy;
mod reload;
mod replay;
mod retention;
mod simulation;
