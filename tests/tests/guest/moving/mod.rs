//! Guests that QEMU migrates, saves and restores.

mod libvirt;
mod live;
mod saving;
