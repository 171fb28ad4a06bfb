//! What an operator meets, short of booting a guest.

mod attach;
mod config;
mod doctor;
mod manual;
mod prometheus;
mod service;
mod status;

/// A VM's name with something for each language that it passes through.
const AWKWARD: &str = "../a \"b\" 'c' \\ <d>&,$(e)\n\x1b[2Jü";
