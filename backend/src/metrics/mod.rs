//! Prometheus metrics. They are read from the devices at each scrape, so the queue
//! threads do nothing for them but count.

mod cache;
mod catalogue;
mod http;
mod migration;
mod samples;
mod savings;
mod sizing;

pub use self::http::serve;
