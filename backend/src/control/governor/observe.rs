//! Reading a VM's counts and sizes for the sizing policy.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::control::cache;
use crate::control::settings::VmSettings;
use crate::control::vm::Vm;
use crate::device::{Device, Traffic};
use crate::sizing::{
    BalloonSample, Counters, GuestSample, GuestTimes, Reclaim, Refaults, Sample, SpillSample,
    StoreSample, Timings,
};
use crate::store::{ByteCount, Tier};

/// After this, the guest is taken to have gone back to the stock driver.
const REPORT_LASTS: Duration = Duration::from_secs(15);

pub fn counters(device: &Device) -> Counters {
    let timings = |count: u64, nanos: u64| Timings {
        count,
        time: Duration::from_nanos(nanos).into(),
    };
    let faults = |tiers: &[Tier]| {
        let parts = (device.traffic.iter())
            .flat_map(|worker| tiers.iter().map(|&tier| &worker.fault_nanos[tier as usize]));
        let count = parts.clone().map(|times| times.count()).sum();
        timings(count, parts.map(|times| times.sum.get()).sum())
    };
    let (stores, store_nanos) = device.store.timed_writes();
    Counters {
        cache_reads: (device.cache.as_ref()).map_or(0, |cache| {
            cache.counts.hits.get() + cache.counts.misses.get()
        }),
        written_pages: total(device, |worker| worker.record_sizes.count()),
        stores: timings(stores, store_nanos),
        pool_faults: faults(&[Tier::Filled, Tier::Pool]),
        disk_faults: faults(&[Tier::Spill]),
    }
}

/// It takes the store's refaults, so the policy must be shown every sample.
pub fn sample(vm: &Vm, settings: &VmSettings, balloon: Option<BalloonSample>) -> Sample {
    let (device, stats) = (&vm.device, vm.device.store.stats());
    let mut refaults = Refaults::default();
    device.store.take_refaults(&mut refaults, &stats);
    let pressure = (device.pressure()).filter(|pressure| pressure.at.elapsed() < REPORT_LASTS);
    let report = pressure.map(|pressure| pressure.report);
    let details = report.and(device.reports.details());
    let residence = device.guest_ram.residence();
    Sample {
        refaults,
        cache: device.cache.as_deref().map(cache::sample),
        store: StoreSample {
            capacity: device.store.capacity(),
            stored_pages: stats.usage.stored_pages(),
            read_pages: (stats.usage.stored_pages() as f64 * device.store.read_share()) as u64,
            refused_writes: total(device, Traffic::refused_for_room),
            held: stats.pool_bytes,
            zones: ByteCount::of_zones(stats.zones),
            records: ByteCount(stats.usage.bytes(Tier::Pool)),
            limit: stats.pool_limit,
            spill: settings.store.spill.as_ref().map(|spill| SpillSample {
                max: spill.max,
                pages: stats.usage.pages(Tier::Spill),
                records: ByteCount(stats.usage.bytes(Tier::Spill)),
                is_failing: stats.spill_is_failing,
                read_time: vm.disk_read.into(),
            }),
        },
        guest: GuestSample {
            is_connected: device.is_connected(),
            is_migrating: device.holdings.progress.is_logging.load(Relaxed),
            has_monitor: settings.monitor.is_some(),
            resident: residence.map(|residence| residence.held),
            is_hugetlb: residence.is_some_and(|residence| residence.is_hugetlb),
            balloon,
            file_refaults: report.map(|report| report.file_refaults.get()),
            oom_kills: report.map(|report| report.oom_kills.get()),
            total: report.map(|report| ByteCount(report.total_bytes.get())),
            times: details.map(|details| GuestTimes {
                stalled: Duration::from_micros(details.stall_us.get()).into(),
                waited: Duration::from_micros(details.read_wait_us.get()).into(),
            }),
            reclaim: details.map(|details| Reclaim {
                room: ByteCount(details.room_bytes.get()),
                done: ByteCount(details.reclaimed_bytes.get()),
            }),
            anon: (details.map(|details| ByteCount(details.anon_bytes.get())))
                .filter(|anon| anon.0 > 0),
            file_evictions: (details.map(|details| details.file_evictions.get()))
                .filter(|count| *count > 0),
        },
    }
}

fn total(device: &Device, count: fn(&Traffic) -> u64) -> u64 {
    device.traffic.iter().map(|worker| count(worker)).sum()
}
