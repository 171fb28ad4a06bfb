//! The programs that read the disk.

use clap::ValueEnum;

use super::files;

const WORDS: [&str; 8] = [
    "spin_lock_irqsave",
    "kmalloc_array",
    "copy_from_user",
    "dma_map_single",
    "wait_for_completion",
    "of_property_read",
    "rcu_dereference",
    "schedule_timeout",
];

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Reader {
    /// grep, for eight words in turn
    Search,
    /// SQLite, for as many rows at random as it has pages, eight times
    Lookups,
    /// Each three times, on random bytes
    SearchNoise,
    LookupsNoise,
    /// Each once, through all the data
    SearchOnce,
    TableScan,
    /// dd, through this cache and through dm-cache
    Passes,
}

impl Reader {
    /// Its title, its data, and how often it goes through that.
    pub fn shape(self) -> (&'static str, &'static str, usize) {
        match self {
            Self::Search => ("grep", "source", WORDS.len()),
            Self::Lookups => ("SQLite lookups", "source", WORDS.len()),
            Self::SearchNoise => ("grep, incompressible", "noise", 3),
            Self::LookupsNoise => ("SQLite lookups, incompressible", "noise", 3),
            Self::SearchOnce => ("grep, once", "source", 1),
            Self::TableScan | Self::Passes => ("SQLite, one table scan", "source", 1),
        }
    }

    /// The others show what the cache costs where it cannot help.
    pub fn should_gain(self) -> bool {
        matches!(self, Self::Search | Self::Lookups)
    }

    pub fn command(self, turn: usize) -> String {
        let (data, pages) = (self.shape().1, files::BYTES / 4096);
        let sqlite = |query: String| {
            format!("/bin/sqlite3 -readonly 'file:/mnt/{data}.db?immutable=1' '{query}'")
        };
        match self {
            Self::Search | Self::SearchNoise | Self::SearchOnce => {
                format!("/bin/grep -raF {} /mnt/{data} | wc -l", WORDS[turn])
            }
            Self::Lookups | Self::LookupsNoise => sqlite(format!(
                "with recursive picks(x) as (select {turn} + 1 union all select x * 48271 % 2147483647 from picks limit {pages})
                 select sum(length((select hex(substr(body, 1, 40)) from orders where rowid = x % (select max(rowid) from orders) + 1))) from picks"
            )),
            Self::TableScan | Self::Passes => sqlite("select sum(length(body)) from orders".to_owned()),
        }
    }
}
