//! What a store needs whose pages may be dropped, where another would spill them.

use super::Store;
use crate::store::pool::live_records::LiveRecord;
use crate::store::units::{ByteCount, Slot};

impl Store {
    /// Whether a write would stay under the cap.
    pub(crate) fn has_room(&self) -> bool {
        self.pool.room_under_cap() > 0
    }

    /// Wakes the workers, as a read or a write does.
    pub(crate) fn stir(&self) {
        self.signals.stir();
    }

    pub(crate) fn drop_empty_zones(&self) {
        self.pool.drop_spares();
        for zone in self.pool.views() {
            drop(self.pool.claim(zone.id, |zone| zone.live == 0));
        }
    }

    /// What its filesystem has free, and in all. `None` if that has no limit.
    pub(crate) fn space(&self) -> Option<(ByteCount, ByteCount)> {
        let space = rustix::fs::fstatfs(self.pool.file()).ok()?;
        let bytes = |blocks: u64| ByteCount(blocks.saturating_mul(space.f_bsize as u64));
        (space.f_blocks > 0).then(|| (bytes(space.f_bavail), bytes(space.f_blocks)))
    }

    /// Frees the pages of an empty zone or else the oldest, and gives its RAM back, unless a worker
    /// gets to it first. Nothing may be written meanwhile.
    pub(crate) fn drop_oldest_zone(&self, mut freed: impl FnMut(Slot)) {
        self.signals.stir();
        if self.pool.spares() > 0 {
            self.pool.drop_spares();
            return;
        }
        let oldest = (self.pool.views()).min_by_key(|zone| (zone.live > 0, zone.birth));
        let Some(mut claim) = oldest.and_then(|zone| self.pool.claim(zone.id, |_| true)) else {
            return;
        };
        for record in LiveRecord::in_zone(self.index.table(), &mut claim) {
            for slot in record.slots() {
                self.free(slot.0..slot.0 + 1);
                freed(slot);
            }
        }
    }
}
