//! Whether the pool should keep its copy of a page that the guest has read back.
//!
//! A copy saves a write if the page leaves the guest unchanged. Until then it takes room.

use crate::sizing::forecast::Model;

/// The part of a trip that a copy saves.
const WRITE_SHARE: f64 = 0.5;
/// Writes that take less than this share of the guest's time are not worth any room.
const NEGLIGIBLE: f64 = 0.005;

/// In frames.
pub struct Sizes {
    /// The most of the guest's pages that the pool could have copies of.
    pub anon: f64,
    /// Under a budget: the guest's size, and the least that it may have.
    pub guest: Option<(f64, f64)>,
    pub pool: f64,
}

pub fn should_release(model: &Model, sizes: &Sizes, is_releasing: bool) -> bool {
    let costs = model.costs();
    if model.rates.faults * costs.fault * WRITE_SHARE < NEGLIGIBLE {
        return true;
    }
    let cost = |guest: f64, pool: f64, trips: f64| {
        let forecast = model.forecast(guest, pool);
        costs.of(forecast.faults * trips, forecast.disk_faults)
    };
    // A change of mind takes the copies' room from one side, or gives it to one.
    let room = sizes.anon * model.holdings.frames_per_page;
    let (change, trips_now, trips_then) = match is_releasing {
        true => (-room, 1.0 + WRITE_SHARE, 1.0),
        false => (room, 1.0, 1.0 + WRITE_SHARE),
    };
    let by_pool = |guest: f64| cost(guest, sizes.pool + change, trips_then);
    let (guest, then) = match sizes.guest {
        None => (0.0, by_pool(0.0)),
        Some((guest, least)) => {
            // What the guest cannot give comes from the pool.
            let of_guest = change.max((least - guest).min(0.0));
            let by_guest = cost(guest + of_guest, sizes.pool + change - of_guest, trips_then);
            match model.holdings.spilled_pages > 0.0 {
                true => (guest, by_guest.min(by_pool(guest))),
                false => (guest, by_guest),
            }
        }
    };
    is_releasing != (then < cost(guest, sizes.pool, trips_now))
}
