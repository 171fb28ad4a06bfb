//! The marks at which the pool and the spill are cleaned and spilled.

use super::fruitless::DEEP_SLACK;
use super::zone_state::{Stream, ZoneView};
use crate::store::units::ZONE_SIZE;

/// How hard to work for dead space.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Urgency {
    /// The guest is busy and there is room: much of what would be moved now is
    /// about to die anyway.
    Busy,
    /// The cap is near, and dead space would push live pages to disk.
    Tight,
    /// The guest is busy, and dead space takes RAM that it would use.
    Dear,
    /// The guest is quiet.
    Quiet,
    /// A write is waiting, and only cleaning can make room for it.
    Desperate,
}

impl Urgency {
    /// The share of dead space that is tolerated, as a divisor.
    fn divisor(self) -> u64 {
        match self {
            Self::Busy => 4,
            Self::Tight => 8,
            Self::Dear => 16,
            Self::Quiet => 25,
            Self::Desperate => 32,
        }
    }

    /// The high mark: whether `dead` of `used` bytes calls for cleaning. The four
    /// zones while busy are Tuduce and Gross's.
    pub fn should_clean(self, dead: u64, used: u64) -> bool {
        let floor = ZONE_SIZE as u64 * if self == Self::Busy { 4 } else { 1 };
        if self == Self::Desperate {
            dead > 0
        } else {
            dead > floor.max(used / self.divisor())
        }
    }

    /// Whether `zone` is worth emptying. Over the high mark, some are, unless the dead
    /// space is in deep zones. Those cost far more to clean, and are mostly the packer's.
    pub fn is_worth_cleaning(self, zone: &ZoneView) -> bool {
        let tolerated = match (zone.stream, self) {
            (Stream::Deep, Self::Desperate) => DEEP_SLACK,
            (Stream::Deep, _) => ZONE_SIZE / 3,
            _ => ZONE_SIZE / self.divisor() as usize,
        };
        zone.dead as usize > tolerated
    }
}

/// Spilling starts when fewer zones than this are left under a cap of `limit`, and
/// stops at twice as many. At most 32 MiB, which absorbs a pause of the disk.
pub fn spill_mark(limit: usize) -> usize {
    (limit / 32).clamp(1, 128)
}
