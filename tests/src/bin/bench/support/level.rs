//! Bringing a corpus to each level of compression.

use std::time::Duration;

use anyhow::Result;
use pagepress_tests::daemon::Daemon;

use super::args::Args;
use super::loads::{Client, Wait, until_at_rest};

#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Level {
    Fresh,
    Packed,
    Deep,
}

/// A daemon at rest with a corpus in its pool.
pub struct Filled {
    pub daemon: Daemon,
    /// Bytes by which its RAM grew.
    pub growth: f64,
    /// From the first write to the end of the background work.
    pub took: Duration,
}

impl Level {
    pub const ALL: [Self; 3] = [Self::Fresh, Self::Packed, Self::Deep];

    pub fn name(self) -> &'static str {
        ["fresh", "packed", "deep"][self as usize]
    }

    /// What takes pages to this level at once, and no further.
    pub fn flags(self) -> &'static [(&'static str, &'static str)] {
        match self {
            Self::Fresh => &[("--recompress-after", "never")],
            Self::Packed => &[("--recompress-after", "0s"), ("--deep-after", "never")],
            Self::Deep => &[
                ("--recompress-after", "0s"),
                ("--deep-after", "0s"),
                ("--recompress-cpu", "100%"),
            ],
        }
    }

    /// Stores `pages` in one burst. Its RAM is measured with the client still connected.
    pub fn fill(self, args: &Args, pages: &[u8]) -> Result<Filled> {
        let daemon = args.daemon(&[self.flags(), &[("--pool-max", "2G")]].concat())?;
        let before = daemon.ram_bytes()?;
        let mut client = Client::connect(&daemon.socket, Wait::Sleep, pages)?;
        let took = client.store()? + until_at_rest(&daemon)?;
        let growth = (daemon.ram_bytes()? - before) as f64;
        Ok(Filled {
            daemon,
            growth,
            took,
        })
    }
}
