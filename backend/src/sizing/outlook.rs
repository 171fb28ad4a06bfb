//! What the policy foresees for a VM at other sizes.

use super::forecast::{Costs, Model, Rates};
use super::units::Frames;
use crate::units::ByteCount;

const POOL_SCALES: [f64; 8] = [0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 4.0];

/// The what-if figures, in events a second.
pub struct Outlook {
    pub costs: Costs,
    pub rates: Rates,
    /// The share of faults that come from further back than each distance.
    pub curve: Vec<(ByteCount, f64)>,
    /// Disk faults with the pool at each multiple of its present size.
    pub disk_faults: Vec<(f64, f64)>,
}

impl Outlook {
    /// The curve reaches as far as the device's `capacity`.
    pub(super) fn new(model: &Model, capacity: ByteCount) -> Self {
        let distances = (0..).map(|power| ByteCount(1 << (20 + 2 * power)));
        Self {
            costs: model.costs(),
            rates: model.rates,
            curve: (distances.take_while(|distance| *distance <= capacity))
                .map(|distance| (distance, model.miss_ratio(Frames::from(distance).0)))
                .collect(),
            disk_faults: POOL_SCALES
                .map(|scale| (scale, model.disk_faults(model.present_size() * scale)))
                .into(),
        }
    }
}
