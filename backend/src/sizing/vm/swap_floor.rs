//! The least RAM that a guest must keep, because its swap could not hold the rest.

use crate::sizing::observation::{BalloonSample, StoreSample};
use crate::sizing::units::{Frames, Seconds};

/// The share of the swap's capacity that the balloon leaves free.
const MARGIN: f64 = 1.0 / 16.0;
/// How long a swap that has refused a write counts as full.
const DISTRUST: Seconds = Seconds(30.0);

/// What the guest swaps to.
pub struct Swap<'a> {
    pub store: &'a StoreSample,
    /// The most that the pool could ever be given.
    pub largest_pool: Frames,
    pub frames_per_page: f64,
    /// The guest says which slots it has freed, each and at once.
    pub is_told_of_frees: bool,
}

impl Swap<'_> {
    /// The guest memory that the pool and the spill could hold.
    fn room(&self) -> Frames {
        let spill = self
            .store
            .spill
            .map_or(Frames::ZERO, |spill| spill.max.into());
        (spill + self.largest_pool) / self.frames_per_page.max(1e-3)
    }

    /// The slots that the guest cannot write to. The stock driver frees only whole clusters, so in
    /// time it leaves a page in every slot. But once its swap is half full, Linux reuses any slot
    /// that it has read.
    fn taken(&self) -> Frames {
        let reusable = match self.is_told_of_frees {
            true => 0,
            false => self.store.read_pages,
        };
        Frames(self.store.stored_pages.saturating_sub(reusable) as f64)
    }
}

#[derive(Default)]
pub struct SwapFloor {
    refused_writes: u64,
    refused_at: Option<Seconds>,
}

impl SwapFloor {
    pub fn at(&mut self, now: Seconds, swap: &Swap<'_>, balloon: BalloonSample) -> Frames {
        let refused = swap.store.refused_writes;
        if std::mem::replace(&mut self.refused_writes, refused) != refused {
            self.refused_at = Some(now);
        }
        let ram = Frames::from(balloon.ram);
        let is_full = self.refused_at.is_some_and(|at| now - at < DISTRUST);
        // A guest that swaps on the device has at least its header there.
        if is_full || swap.store.stored_pages == 0 {
            return ram;
        }
        let (room, slots) = (swap.room(), Frames::from(swap.store.capacity));
        let free = (room * (1.0 - MARGIN) - Frames(swap.store.stored_pages as f64))
            .min(slots * (1.0 - MARGIN) - swap.taken());
        (ram - room.min(slots))
            .max(Frames::from(balloon.guest) - free)
            .min(ram)
    }
}
