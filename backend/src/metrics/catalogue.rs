//! Every metric, and where its value comes from.

use std::sync::Arc;

use pagepress_protocol::MAX_QUEUES;

use pagepress_protocol::extension::Details;

use super::samples::Samples;
use crate::control::Host;
use crate::device::{Pressure, Refusal, Traffic};
use crate::store::{Level, Stats, Store, Tier};

pub fn render(host: &Host) -> prometheus::Result<String> {
    let mut samples = Samples::default();
    let of_host = super::savings::of_host(host);
    for vm in host.vms() {
        let device = &vm.device;
        samples.vm = device.store.name().to_owned();
        samples.gauge(
            ("connected", "Whether a front end is connected."),
            None,
            u8::from(device.is_connected()).into(),
        );
        let stats = device.store.stats();
        contents(&mut samples, &device.store, &stats);
        background(&mut samples, &device.store);
        requests(&mut samples, &device.traffic);
        samples.counter(
            (
                "assisted_reads_total",
                "Faults that a second thread served.",
            ),
            None,
            device.assisted_reads.get() as f64,
        );
        super::sizing::add(&mut samples, host, &vm);
        super::savings::add(&mut samples, &of_host, &vm, &stats);
        super::cache::add(&mut samples, &vm);
        super::migration::add(&mut samples, &vm, &stats);
        if let Some(pressure) = device.pressure() {
            guest(&mut samples, pressure);
        }
        if let Some(details) = device.reports.details() {
            guest_details(&mut samples, details);
        }
    }
    samples.encode()
}

fn contents(samples: &mut Samples, store: &Store, stats: &Stats) {
    let usage = stats.usage;
    for (name, value) in [
        (
            (
                "capacity_bytes",
                "The size of the device that the guest sees.",
            ),
            store.capacity().0,
        ),
        (
            ("stored_pages", "Pages held, in all tiers."),
            usage.stored_pages(),
        ),
        (
            ("pool_bytes", "Host RAM really held, metadata included."),
            stats.pool_bytes.0,
        ),
        (
            ("pool_limit_bytes", "The RAM that zones may take now."),
            stats.pool_limit.0,
        ),
        (
            (
                "packed_pages",
                "Pages that have been recompressed, in the pool or the spill.",
            ),
            usage.packed_pages(),
        ),
        (
            (
                "unpacked_pages",
                "Pages in the pool that are still as they came in.",
            ),
            usage.unpacked_pages(),
        ),
        (
            ("dictionaries", "Dictionaries that packed pages use."),
            stats.dictionaries as u64,
        ),
        (("zones", "Zones that hold RAM."), stats.zones as u64),
        (
            ("spill_bytes", "Spill space in use, dead space included."),
            stats.spill_bytes.0,
        ),
        (
            (
                "store_lost",
                "Whether the guest has swapped out pages that were lost.",
            ),
            store.is_lost().into(),
        ),
    ] {
        samples.gauge(name, None, value as f64);
    }
    for tier in [Tier::Filled, Tier::Pool, Tier::Spill] {
        let label = Some(("tier", tier.name()));
        samples.gauge(
            ("tier_pages", "Pages held in each tier."),
            label,
            usage.pages(tier) as f64,
        );
        samples.gauge(
            ("tier_bytes", "Bytes of live records in each tier."),
            label,
            usage.bytes(tier) as f64,
        );
    }
    for &level in Level::ALL {
        let label = Some(("level", level.name()));
        samples.gauge(
            ("level_pages", "Pages in the pool at each level."),
            label,
            usage.pages_at(level) as f64,
        );
        samples.gauge(
            (
                "level_bytes",
                "Bytes of live records in the pool at each level.",
            ),
            label,
            usage.bytes_at(level) as f64,
        );
    }
    samples.gauge(
        (
            "compression_ratio",
            "Bytes of pages in RAM for each byte of RAM held.",
        ),
        None,
        stats.ratio(),
    );
}

fn background(samples: &mut Samples, store: &Store) {
    let activity = store.activity();
    for (name, counter) in [
        (
            (
                "cleaned_zones_total",
                "Zones emptied into others to return their RAM.",
            ),
            &activity.cleaned_zones,
        ),
        (
            (
                "cleaned_segments_total",
                "Spill segments emptied into others.",
            ),
            &activity.cleaned_segments,
        ),
        (
            (
                "recompressed_pages_total",
                "Pages that the packer has been through.",
            ),
            &activity.packed_pages,
        ),
        (
            ("deep_packed_pages_total", "Pages that were packed deeply."),
            &store.deep_activity().packed_pages,
        ),
        (
            (
                "raised_pages_total",
                "Deep pages made fresh again because they were read.",
            ),
            &store.deep_activity().raised_pages,
        ),
        (
            (
                "trained_dictionaries_total",
                "New dictionaries that won on unseen pages.",
            ),
            &activity.trained_dictionaries,
        ),
        (
            (
                "promoted_pages_total",
                "Spilled pages brought back to the pool because they were read.",
            ),
            &activity.promoted_pages,
        ),
        (
            (
                "refilled_pages_total",
                "Spilled pages brought back to the pool because it had room.",
            ),
            &activity.refilled_pages,
        ),
        (
            ("spill_written_bytes_total", "Bytes written to the spill."),
            &activity.spill_written_bytes,
        ),
        (
            (
                "spill_reads_total",
                "Reads of the spill: for a fault, or of a whole segment.",
            ),
            &activity.spill_reads,
        ),
        (
            ("spill_read_bytes_total", "Bytes read from the spill."),
            &activity.spill_read_bytes,
        ),
        (
            (
                "spill_errors_total",
                "Failed reads and writes of the spill.",
            ),
            &activity.spill_errors,
        ),
    ] {
        samples.counter(name, None, counter.get() as f64);
    }
}

fn requests(samples: &mut Samples, traffic: &[Arc<Traffic>]) {
    let total = |count: &dyn Fn(&Traffic) -> u64| {
        traffic.iter().map(|worker| count(worker)).sum::<u64>() as f64
    };
    for tier in Tier::ALL {
        let label = Some(("tier", tier.name()));
        let faults = total(&|worker| worker.fault_nanos[tier as usize].count());
        samples.counter(
            ("faults_total", "Pages read, by where they were found."),
            label,
            faults,
        );
        let parts: Vec<_> = traffic
            .iter()
            .map(|worker| &worker.fault_nanos[tier as usize])
            .collect();
        samples.histogram(
            (
                "fault_duration_seconds",
                "Time to find, decode and deliver a page.",
            ),
            label,
            &parts,
            1e9,
        );
    }
    let written = total(&|worker| worker.record_sizes.count());
    samples.counter(
        ("written_pages_total", "Pages written, whole or in part."),
        None,
        written,
    );
    let assisted = total(&|worker| worker.assisted.get());
    samples.counter(
        (
            "assisted_pages_total",
            "Written pages that a second thread compressed.",
        ),
        None,
        assisted,
    );
    let parts: Vec<_> = traffic.iter().map(|worker| &worker.record_sizes).collect();
    samples.histogram(
        (
            "record_size_bytes",
            "Compressed size of written pages; 0 if same-filled.",
        ),
        None,
        &parts,
        1.0,
    );
    for queue in 0..MAX_QUEUES {
        let requests = total(&|worker| worker.requests[queue].get());
        if requests > 0.0 {
            let name = (
                "queue_requests_total",
                "Requests taken from each queue that has had any.",
            );
            samples.counter(name, Some(("queue", &queue.to_string())), requests);
        }
    }
    for (index, reason) in Refusal::REASONS.into_iter().enumerate() {
        let refused = total(&|worker| worker.refused[index].get());
        samples.counter(
            ("refused_requests_total", "Requests answered with an error."),
            Some(("reason", reason)),
            refused,
        );
    }
}

fn guest(samples: &mut Samples, Pressure { report, at }: Pressure) {
    samples.gauge(
        (
            "guest_report_age_seconds",
            "Time since the guest driver's last report.",
        ),
        None,
        at.elapsed().as_secs_f64(),
    );
    for (name, value) in [
        (
            ("guest_total_bytes", "RAM that the guest says it has."),
            report.total_bytes,
        ),
        (
            (
                "guest_available_bytes",
                "RAM that the guest could use without swapping.",
            ),
            report.available_bytes,
        ),
    ] {
        samples.gauge(name, None, value.get() as f64);
    }
    for (name, value) in [
        (
            ("guest_major_faults_total", "The guest's major faults."),
            report.major_faults,
        ),
        (
            (
                "guest_file_refaults_total",
                "File pages that the guest evicted and read again.",
            ),
            report.file_refaults,
        ),
        (
            (
                "guest_direct_scans_total",
                "Pages scanned by guest tasks stalled in reclaim.",
            ),
            report.direct_scans,
        ),
        (
            (
                "guest_oom_kills_total",
                "Processes that the guest killed for want of memory.",
            ),
            report.oom_kills,
        ),
    ] {
        samples.counter(name, None, value.get() as f64);
    }
}

fn guest_details(samples: &mut Samples, details: Details) {
    for (name, micros) in [
        (
            (
                "guest_memory_stall_seconds_total",
                "Time in which some guest task waited for memory.",
            ),
            details.stall_us,
        ),
        (
            (
                "guest_read_wait_seconds_total",
                "Time that guest tasks waited for the device's reads.",
            ),
            details.read_wait_us,
        ),
    ] {
        samples.counter(name, None, micros.get() as f64 / 1e6);
    }
    let name = (
        "guest_file_evictions_total",
        "File pages that the guest dropped to make room.",
    );
    samples.counter(name, None, details.file_evictions.get() as f64);
    let name = ("guest_anon_bytes", "Guest RAM that could be swapped out.");
    samples.gauge(name, None, details.anon_bytes.get() as f64);
}
