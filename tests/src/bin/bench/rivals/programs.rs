//! The programs, and the sizes at which they run.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

/// Put in the guest's `/work`.
pub const WORKLOADS: [(&str, &str); 6] = [
    ("redis.sh", include_str!("workloads/redis.sh")),
    ("sessions.lua", include_str!("workloads/sessions.lua")),
    ("scan.py", include_str!("workloads/scan.py")),
    ("archive.pl", include_str!("workloads/archive.pl")),
    ("orders.sql", include_str!("workloads/orders.sql")),
    ("registry.cc", include_str!("workloads/registry.cc")),
];

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize, ValueEnum)]
pub enum Program {
    /// A key-value server
    Redis,
    /// A service with a tracing collector
    Lua,
    /// A program that streams through its memory
    Python,
    /// A server that lives on its page cache
    Perl,
    /// A database, held out of tuning
    Sqlite,
    /// A compiler, held out of tuning
    Gcc,
}

/// How far a program is from fitting in the RAM.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize, ValueEnum)]
pub enum Overflow {
    /// It overflows a little
    Slight,
    /// It fits only compressed
    Large,
    /// It does not fit at all
    Huge,
}

impl Overflow {
    pub fn title(self) -> &'static str {
        ["overflows a little", "fits compressed", "does not fit"][self as usize]
    }
}

impl Program {
    pub fn title(self) -> &'static str {
        ["Redis", "Lua", "Python", "Perl", "SQLite", "GCC"][self as usize]
    }

    /// Its shell command. It prints the same whatever the swap.
    pub fn command(self, overflow: Overflow) -> String {
        let (command, sizes) = match self {
            Self::Redis => ("sh /work/redis.sh SIZE", [41, 60, 125]),
            Self::Lua => ("lua5.4 /work/sessions.lua SIZE", [37, 52, 115]),
            Self::Python => ("python3 -S /work/scan.py SIZE", [55, 80, 165]),
            Self::Perl => ("perl /work/archive.pl SIZE", [30, 50, 140]),
            Self::Sqlite => (
                "sqlite3 -bail -cmd '.parameter set @thousands SIZE' :memory: </work/orders.sql",
                [480, 700, 1450],
            ),
            // GCC would otherwise choose when to collect by the size of the guest.
            Self::Gcc => (
                "g++ -fsyntax-only --param ggc-min-heapsize=2000000 -DKINDS=SIZE /work/registry.cc",
                [55, 80, 200],
            ),
        };
        command.replace("SIZE", &sizes[overflow as usize].to_string())
    }
}
