//! Signs that a guest is short of memory in ways that its faults do not show.

use std::time::{Duration, Instant};

use super::qemu::Reading;
use crate::device::Device;

/// Counts are compared this far apart, which is as often as a guest sends them.
const PERIOD: Duration = Duration::from_secs(1);
/// Fewer file pages read again in a second are ordinary.
const FILE_FAULTS: f64 = 256.0;
/// How long a swap that has refused a write counts as full.
const DISTRUST: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Symptoms {
    /// File refaults by the driver's count and by the balloon's, and OOM kills.
    counts: Option<([Option<u64>; 3], Instant)>,
    refusals: u64,
    refused_at: Option<Instant>,
}

impl Symptoms {
    /// Whether the guest reads its own files again more often than it waits for our
    /// disk, and whether it has just killed a process.
    pub fn report_pressure(
        &mut self,
        device: &Device,
        balloon: Reading,
        disk_faults: f64,
    ) -> (bool, bool) {
        if self.counts.is_some_and(|(_, at)| at.elapsed() < PERIOD) {
            return (false, false);
        }
        let report = device.pressure().map(|pressure| pressure.report);
        let now = [
            report.map(|report| report.file_refaults.get()),
            balloon.file_faults,
            report.map(|report| report.oom_kills.get()),
        ];
        let Some((before, at)) = self.counts.replace((now, Instant::now())) else {
            return (false, false);
        };
        // A count that falls, as at a reboot, gives a negative rate.
        let [refaults, faults, kills] = [0, 1, 2].map(|index| {
            let both = now[index].zip(before[index]);
            both.map_or(0.0, |(now, before)| {
                now.wrapping_sub(before) as i64 as f64 / at.elapsed().as_secs_f64()
            })
        });
        (
            refaults.max(faults) > FILE_FAULTS.max(disk_faults),
            kills > 0.0,
        )
    }

    /// Whether a write has lately been refused for want of room.
    pub fn swap_is_full(&mut self, device: &Device) -> bool {
        let refusals = device
            .traffic
            .iter()
            .map(|worker| worker.refused_for_room())
            .sum();
        if std::mem::replace(&mut self.refusals, refusals) != refusals {
            self.refused_at = Some(Instant::now());
        }
        self.refused_at.is_some_and(|at| at.elapsed() < DISTRUST)
    }
}
