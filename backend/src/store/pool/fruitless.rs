//! Zones that were compressed anew for no gain, so that it is not done again and again.

use std::collections::BTreeMap;

use super::zone_state::{ZONE_HEADER, ZoneView};
use crate::store::format::entry::MAX_DEEP_RECORD;
use crate::store::units::{Birth, ZONE_SIZE, ZoneId};

/// The most of a deep zone's end that can be left unused, with its header.
pub const DEEP_SLACK: usize = MAX_DEEP_RECORD + ZONE_HEADER;
/// What a zone's records may come to when they move to deep zones. That much takes at most
/// one new zone, as a mover must, and leaves no dead space worth another move.
pub const MAX_DEEP_MOVE: usize = ZONE_SIZE - DEEP_SLACK;

/// Each zone with its birth, which tells it from later ones, and its live bytes then.
#[derive(Default)]
pub struct Fruitless(BTreeMap<ZoneId, (Birth, u32)>);

impl Fruitless {
    pub fn insert(&mut self, zone: &ZoneView) {
        self.0.insert(zone.id, (zone.birth, zone.live));
    }

    /// A zone gets another try once more of it has died.
    pub fn contains(&self, zone: &ZoneView) -> bool {
        let is_same =
            |&(birth, live): &(Birth, u32)| birth == zone.birth && zone.live > live - live / 16;
        self.0.get(&zone.id).is_some_and(is_same)
    }
}
