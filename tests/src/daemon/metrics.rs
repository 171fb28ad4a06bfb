//! A scrape of the daemon's metrics page.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

/// The page, in Prometheus's text format.
#[derive(Debug)]
pub struct Metrics(pub String);

impl Metrics {
    pub fn scrape(address: SocketAddr) -> Result<Self> {
        let mut stream = TcpStream::connect(address)?;
        stream.set_read_timeout(Some(Duration::from_secs(10)))?;
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        let mut reply = String::new();
        stream.read_to_string(&mut reply)?;
        let (head, body) = reply.split_once("\r\n\r\n").context("no HTTP reply")?;
        ensure!(head.contains(" 200 "), "the scrape failed: {head}");
        Ok(Self(body.to_owned()))
    }

    /// Only the series of one VM.
    pub fn of(&self, vm: &str) -> Self {
        let label = format!("{{vm=\"{vm}\"");
        let lines = self.0.lines().filter(|line| line.contains(&label));
        Self(lines.collect::<Vec<_>>().join("\n"))
    }

    /// The samples that help to explain a failure.
    pub fn brief(&self) -> String {
        let is_dull = |line: &&str| {
            line.starts_with('#')
                || line.ends_with(" 0")
                || line.contains(",le=")
                || line.contains(",queue=")
        };
        self.0
            .lines()
            .filter(|line| !is_dull(line))
            .collect::<Vec<_>>()
            .join("\n")
    }

    /// Whether the pool has its size for this reason.
    pub fn is_sized_by(&self, reason: &str) -> bool {
        self.labelled("pagepress_sizing_reason", "reason", reason) > 0.0
    }

    pub fn disk_faults(&self) -> f64 {
        self.labelled("pagepress_faults_total", "tier", "spill")
    }

    /// The sum of all series of `name`.
    pub fn get(&self, name: &str) -> f64 {
        self.sum(name, "")
    }

    /// The sum of the series of `name` whose `label` is `value`.
    pub fn labelled(&self, name: &str, label: &str, value: &str) -> f64 {
        self.sum(name, &format!("{label}=\"{value}\""))
    }

    /// Panics if nothing matches, so that a misspelt name cannot pass as zero.
    fn sum(&self, name: &str, label: &str) -> f64 {
        self.0
            .lines()
            .filter_map(|line| {
                line.strip_prefix(name)?
                    .strip_prefix('{')?
                    .rsplit_once("} ")
            })
            .filter(|(labels, _)| labels.contains(label))
            .map(|(_, value)| value.parse::<f64>().expect("a sample is a number"))
            .reduce(|a, b| a + b)
            .unwrap_or_else(|| panic!("no series {name}{{{label}}} in:\n{}", self.0))
    }
}
