//! Logging to standard error, with a limit on each message that a guest could
//! otherwise repeat without end. It covers the libraries' messages too.

use std::collections::HashMap;
use std::io::Write;
use std::time::{Duration, Instant};

use log::{Level, Log, Metadata, Record};

use crate::sys::sync::Mutex;

/// Warnings and errors from one place in the code, in each [`PERIOD`].
const BURST: u32 = 10;
const PERIOD: Duration = Duration::from_secs(10);

struct Allowance {
    since: Instant,
    seen: u32,
}

struct Limited {
    inner: env_logger::Logger,
    /// By file and line.
    places: Mutex<HashMap<(&'static str, u32), Allowance>>,
}

pub fn init() {
    let environment = env_logger::Env::new().filter_or("PAGEPRESS_LOG", "info");
    let journal = goes_to_journal();
    let inner = env_logger::Builder::from_env(environment)
        .format(move |out, record| {
            // A name with a line feed in it must not pass for a second message.
            let message = record.args().to_string();
            let message = super::format::plain(&message);
            match journal {
                // The journal takes syslog's priority from this prefix, and keeps the time itself.
                true => writeln!(
                    out,
                    "<{}>{message}",
                    [3, 4, 6, 7, 7][record.level() as usize - 1]
                ),
                false => writeln!(out, "[{} {:<5}] {message}", out.timestamp(), record.level()),
            }
        })
        .build();
    log::set_max_level(inner.filter());
    // This fails only if there is a logger already, which then serves.
    let _ = log::set_logger(Box::leak(Box::new(Limited {
        inner,
        places: Mutex::default(),
    })));
}

/// systemd names the stream that it has connected, which a child may have inherited in vain.
pub fn goes_to_journal() -> bool {
    let ours =
        rustix::fs::fstat(std::io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    ours.is_ok_and(|ours| std::env::var("JOURNAL_STREAM") == Ok(ours))
}

impl Log for Limited {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.inner.enabled(metadata)
    }

    fn log(&self, record: &Record<'_>) {
        if record.level() > Level::Warn {
            return self.inner.log(record);
        }
        let place = (
            record.file_static().unwrap_or(""),
            record.line().unwrap_or(0),
        );
        let fresh = || Allowance {
            since: Instant::now(),
            seen: 0,
        };
        let mut places = self.places.lock();
        let allowance = places.entry(place).or_insert_with(fresh);
        if allowance.since.elapsed() >= PERIOD {
            *allowance = fresh();
        }
        allowance.seen = allowance.seen.saturating_add(1);
        let note = match allowance.seen {
            ..BURST => "",
            BURST => " (more of these are left out for a few seconds)",
            _ => return,
        };
        drop(places);
        let metadata = record.metadata().clone();
        self.inner.log(
            &Record::builder()
                .metadata(metadata)
                .args(format_args!("{}{note}", record.args()))
                .build(),
        );
    }

    fn flush(&self) {}
}
