//! What an operator meets, short of booting a guest.

mod attach;
mod config;
mod doctor;
mod manual;
mod prometheus;
mod service;
mod status;
mod support;
