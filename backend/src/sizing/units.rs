//! The policy's units. Sizes come and go as [`ByteCount`], and are worked on as [`Frames`].

use std::iter::Sum;
use std::ops::{Add, Div, Mul, Sub};
use std::time::Duration;

use pagepress_protocol::PAGE_SIZE;
use serde::{Deserialize, Serialize};

use crate::units::ByteCount;

/// Defines a number that adds and compares only with its own kind.
macro_rules! quantity {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, PartialOrd, Serialize)]
        #[non_exhaustive]
        pub struct $name(pub(super) f64);

        impl $name {
            pub const fn new(value: f64) -> Self {
                Self(value)
            }

            pub fn min(self, other: Self) -> Self {
                Self(self.0.min(other.0))
            }

            pub fn max(self, other: Self) -> Self {
                Self(self.0.max(other.0))
            }
        }

        impl Add for $name {
            type Output = Self;

            fn add(self, other: Self) -> Self {
                Self(self.0 + other.0)
            }
        }

        impl Sub for $name {
            type Output = Self;

            fn sub(self, other: Self) -> Self {
                Self(self.0 - other.0)
            }
        }

        impl Mul<f64> for $name {
            type Output = Self;

            fn mul(self, factor: f64) -> Self {
                Self(self.0 * factor)
            }
        }

        impl Div<f64> for $name {
            type Output = Self;

            fn div(self, divisor: f64) -> Self {
                Self(self.0 / divisor)
            }
        }

        impl Sum for $name {
            fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
                parts.fold(Self::default(), Add::add)
            }
        }
    };
}

quantity! {
    /// RAM in units of 4 KiB. A page takes one frame in the guest, and less in the pool.
    Frames
}

quantity! {
    /// A length of time, or the time since the policy was made.
    Seconds
}

impl Frames {
    pub(super) const ZERO: Self = Self(0.0);
    pub(super) const UNLIMITED: Self = Self(f64::INFINITY);

    /// Rounded to a whole frame, and never negative.
    pub(super) fn bytes(self) -> ByteCount {
        ByteCount::of_pages(self.0.round().min(f64::from(u32::MAX) * 1024.0) as u64)
    }

    /// In bytes, with the sign kept.
    pub(crate) fn signed_bytes(self) -> f64 {
        self.0 * PAGE_SIZE as f64
    }
}

impl From<ByteCount> for Frames {
    fn from(bytes: ByteCount) -> Self {
        Self(bytes.0 as f64 / PAGE_SIZE as f64)
    }
}

impl From<Duration> for Seconds {
    fn from(duration: Duration) -> Self {
        Self(duration.as_secs_f64())
    }
}
