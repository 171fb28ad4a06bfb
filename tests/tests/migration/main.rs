//! Saving, restoring and moving scripted guests. The `guest` suite does the same with QEMU.

mod faults;
mod generations;
mod link;
mod live;
mod logging;
mod sealing;
mod support;
