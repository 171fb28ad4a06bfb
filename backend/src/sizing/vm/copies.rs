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
    /// All that the guest has, and so all that it could have copies of.
    pub ram: f64,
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
    let room = sizes.ram * model.holdings.frames_per_page;
    let (change, trips_now, trips_then) = match is_releasing {
        true => (-room, 1.0 + WRITE_SHARE, 1.0),
        false => (room, 1.0, 1.0 + WRITE_SHARE),
    };
    let (guest, least) = sizes.guest.unwrap_or((0.0, f64::INFINITY));
    let by_pool = cost(guest, sizes.pool + change, trips_then);
    let by_guest = cost(guest + change, sizes.pool, trips_then);
    let then = match guest + change >= least {
        true if model.holdings.spilled_pages > 0.0 => by_guest.min(by_pool),
        true => by_guest,
        false => by_pool,
    };
    is_releasing != (then < cost(guest, sizes.pool, trips_now))
}
