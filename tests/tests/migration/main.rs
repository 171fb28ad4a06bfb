//! Saving, restoring and moving scripted guests. The `guest` suite does the same with QEMU.

mod generations;
mod sealing;
mod support;
