//! The metrics of a VM's cache of disk blocks.

use super::samples::{Name, Samples};
use crate::control::Vm;
use crate::control::cache::CacheReport;

const CAPACITY: Name = (
    "cache_capacity_bytes",
    "The most of its disks that the guest can have cached.",
);
const STORED: Name = (
    "cache_stored_bytes",
    "Disk blocks in the cache, at their full size.",
);
const HELD: Name = (
    "cache_bytes",
    "Host RAM that the cache holds, metadata included.",
);
const LIMIT: Name = ("cache_limit_bytes", "The RAM that the cache may hold now.");
const MAX: Name = ("cache_max_bytes", "The cap on the cache's RAM.");
const READS: Name = (
    "cache_reads_total",
    "Blocks that the guest read again, and looked for in the cache.",
);
const OFFERS: Name = (
    "cache_offers_total",
    "Blocks that the guest offered to the cache.",
);
const DROPS: Name = ("cache_dropped_total", "Blocks that left the cache.");

pub fn add(samples: &mut Samples, vm: &Vm) {
    let Some((cache, settings)) = vm.device.cache.as_deref().zip(vm.extra().cache) else {
        return;
    };
    let (report, counts) = (CacheReport::from(cache), &cache.counts);
    for (name, bytes) in [
        (CAPACITY, settings.size.0),
        (STORED, report.stored_bytes),
        (HELD, report.ram_held_bytes),
        (LIMIT, report.limit_bytes),
        (MAX, settings.max.0),
    ] {
        samples.gauge(name, None, bytes as f64);
    }
    for (name, label, count) in [
        (READS, ("result", "hit"), report.hits),
        (READS, ("result", "miss"), report.misses),
        (OFFERS, ("result", "stored"), counts.stored.get()),
        (OFFERS, ("result", "incompressible"), report.incompressible),
        (OFFERS, ("result", "no_room"), counts.refused.get()),
        (DROPS, ("cause", "evicted"), counts.evicted.get()),
        (DROPS, ("cause", "rewritten"), counts.rewritten.get()),
        (DROPS, ("cause", "damaged"), report.damaged),
    ] {
        samples.counter(name, Some(label), count as f64);
    }
}
