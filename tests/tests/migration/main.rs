//! Saving, restoring and moving scripted guests. The `guest` suite does the same with QEMU.

mod generations;
mod link;
mod live;
mod logging;
mod sealing;
mod support;
