//! A VM's cache of disk blocks, as people read it.

use crate::cli::output::format::size;
use crate::codec::PAGE_SIZE;
use crate::control::report::VmReport;

pub fn rows(vm: &VmReport) -> Vec<(&'static str, String)> {
    let Some((room, max)) = vm.extra.cache_size_bytes.zip(vm.extra.cache_max_bytes) else {
        return Vec::new();
    };
    let Some(cache) = &vm.cache else {
        return vec![(
            "Disk cache",
            "COULD NOT BE MADE; the log says why".to_owned(),
        )];
    };
    let held = format!(
        "{} of {}, in {} of RAM; the limit is {} for now, and cache-max {}",
        size(cache.stored_bytes),
        size(room),
        size(cache.ram_held_bytes),
        size(cache.limit_bytes),
        size(max)
    );
    let blocks = |count: u64| size(count * PAGE_SIZE as u64);
    let reads = match cache.hits + cache.misses {
        0 => "none; the guest has not read a block of a cached disk twice".to_owned(),
        _ => format!(
            "{} from the cache, {} from the disk; {} did not compress",
            blocks(cache.hits),
            blocks(cache.misses),
            blocks(cache.incompressible)
        ),
    };
    vec![("Disk cache", held), ("Rereads", reads)]
}
