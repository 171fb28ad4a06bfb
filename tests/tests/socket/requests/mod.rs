//! What the device offers, and how it answers good and bad requests.

mod extensions;
mod identity;
mod layouts;
mod malformed;
mod ranges;
mod wakeups;
