//! A VM's cache of disk blocks: its settings, opening it, and what the operator is told of it.

use serde::{Deserialize, Serialize};

use crate::cache::Cache;
use crate::sizing::CacheSample;
use crate::store::{ByteCount, Options};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CacheSettings {
    pub size: ByteCount,
    pub max: ByteCount,
}

/// A cache that cannot be made must not keep a guest from its swap.
pub fn open(swap: &Options, settings: Option<CacheSettings>) -> Option<Cache> {
    let opened = match settings {
        Some(settings) => Cache::open(swap, settings.size).map(Some),
        None => Cache::remove(&swap.state_dir).map(|()| None),
    };
    opened.unwrap_or_else(|error| {
        log::error!("{}: serving without a cache: {error}", swap.name);
        None
    })
}

/// It takes the cache's reuses, so the policy must be shown every sample.
pub fn sample(cache: &Cache) -> CacheSample {
    let (holdings, (reuses, remembered)) = (cache.holdings(), cache.take_reuses());
    CacheSample {
        size: cache.size,
        held: holdings.held,
        zones: holdings.zones,
        blocks: holdings.blocks,
        remembered,
        hits: cache.counts.hits.get(),
        stored: cache.counts.stored.get(),
        unfit: cache.counts.unfit.get(),
        reuses,
        disk_time: cache.disk_time().into(),
        space: cache.store.space(),
    }
}

/// The field names are public. The counts are in blocks, since the daemon started.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct CacheReport {
    pub stored_bytes: u64,
    pub ram_held_bytes: u64,
    /// What it may hold now.
    pub limit_bytes: u64,
    pub hits: u64,
    pub misses: u64,
    pub incompressible: u64,
    pub damaged: u64,
}

impl From<&Cache> for CacheReport {
    fn from(cache: &Cache) -> Self {
        let holdings = cache.holdings();
        Self {
            stored_bytes: ByteCount::of_pages(holdings.blocks).0,
            ram_held_bytes: holdings.held.0,
            limit_bytes: cache.limit().0,
            hits: cache.counts.hits.get(),
            misses: cache.counts.misses.get(),
            incompressible: cache.counts.unfit.get(),
            damaged: cache.counts.damaged.get(),
        }
    }
}
