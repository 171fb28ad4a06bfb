//! The shipped scrape example, rules and dashboard, with a real Prometheus.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::Child;

use anyhow::{Context, Result};
use pagepress_protocol::extension::{Details, Report, T_REPORT};
use pagepress_tests::client::raw::{Device, Request};
use pagepress_tests::daemon::fleet::Fleet;
use pagepress_tests::guest::{Guest, Qemu};
use pagepress_tests::host::built::checkout;
use pagepress_tests::host::cache;
use pagepress_tests::host::command::run;
use pagepress_tests::host::wait;
use pagepress_tests::verify::steps::{MIB, halving, verify, wait_for};
use serde_json::Value;

use crate::support::AWKWARD;

fn shipped(name: &str) -> PathBuf {
    checkout().join("backend/packaging").join(name)
}

/// A daemon that has every series: two VMs under the host's budget, one with a budget of
/// its own, a balloon within reach, and a driver that has reported.
pub struct Everything {
    pub fleet: Fleet,
    _held: (Qemu, Device),
}

impl Everything {
    pub fn start() -> Result<Self> {
        let mut fleet = Fleet::new("")?;
        let qmp = fleet.daemon.ram.path().join("qmp");
        fleet.write(&format!(
            "budget = '1G'\ntotal-budget = '8G'\n[vm.loaded]\npool-max = '4M'\ncache-size = '64M'\n[vm.ballooned]\nslowdown = '1%'\nbudget = '256M'\nqmp = {qmp:?}\n[vm.{}]",
            Value::from(AWKWARD)
        ))?;
        fleet.daemon.start()?;
        let qemu = Guest::builder().balloon(&qmp).launch_empty()?;
        let device = Device::connect(&fleet.socket("ballooned"))?;
        let mut ring = device.ring(0, 128)?;
        ring.expect_ok(&Request::new(
            &ring.memory,
            T_REPORT,
            0,
            &[0; size_of::<Report>() + size_of::<Details>()],
            0,
        ))?;
        wait_for(&fleet.daemon, "the balloon", |now| {
            now.get("pagepress_balloon_reachable") == 1.0
        })?;
        Ok(Self {
            fleet,
            _held: (qemu, device),
        })
    }
}

/// Killed on drop.
struct Prometheus(Child, String);

impl Prometheus {
    fn get(&self, path: &str, query: &str) -> Result<Value> {
        let encoded: String = query.bytes().map(|byte| format!("%{byte:02X}")).collect();
        let (mut stream, mut reply) = (TcpStream::connect(&self.1)?, String::new());
        write!(stream, "GET /api/v1/{path}={encoded} HTTP/1.0\r\n\r\n")?;
        stream.read_to_string(&mut reply)?;
        Ok(serde_json::from_str::<Value>(reply.split_once("\r\n\r\n").context("no reply")?.1)?["data"].take())
    }

    fn has_data(&self, query: &str) -> bool {
        let is_number = |series: &Value| {
            series["value"][1]
                .as_str()
                .is_some_and(|value| value != "NaN")
        };
        self.get("query?query", query).is_ok_and(|data| {
            data["result"]
                .as_array()
                .is_some_and(|all| all.iter().any(is_number))
        })
    }
}

impl Drop for Prometheus {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

#[test]
fn promtool_accepts_the_example_and_passes_the_rule_tests() -> Result<()> {
    for args in [
        ["check", "config", "prometheus.yml"],
        ["test", "rules", "alerts_test.yml"],
    ] {
        run(cache::command("promtool")?
            .args(args)
            .current_dir(shipped("prometheus")))?
        .text()?;
    }
    let tests = fs::read_to_string(shipped("prometheus/alerts_test.yml"))?;
    for alert in fs::read_to_string(shipped("prometheus/alerts.yml"))?
        .lines()
        .filter_map(|line| line.split_once("- alert: "))
    {
        assert!(
            tests.contains(&format!("alertname: {}\n", alert.1)),
            "{} has no test",
            alert.1
        );
    }
    Ok(())
}

#[test]
fn prometheus_scrapes_a_loaded_daemon_and_every_dashboard_query_has_data() -> Result<()> {
    let everything = Everything::start()?;
    let (daemon, dir) = (&everything.fleet.daemon, tempfile::tempdir()?);
    let example = fs::read_to_string(shipped("prometheus/prometheus.yml"))?;
    let config = example
        .replace("127.0.0.1:9477", &daemon.metrics_address()?.to_string())
        .replace("15s", "1s");
    fs::write(dir.path().join("prometheus.yml"), config)?;
    fs::copy(
        shipped("prometheus/alerts.yml"),
        dir.path().join("alerts.yml"),
    )?;
    let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string();
    let mut command = cache::command("prometheus")?;
    command.args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        &format!("--web.listen-address={address}"),
    ]);
    let server = Prometheus(
        command
            .current_dir(&dir)
            .stderr(File::create(dir.path().join("log"))?)
            .spawn()?,
        address,
    );

    let dashboard: Value = serde_json::from_slice(&fs::read(shipped("grafana/dashboard.json"))?)?;
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let for_all = |query: &str| {
        query
            .replace("$instance", ".*")
            .replace("$vm", ".*")
            .replace("$__rate_interval", "1m")
    };
    let mut queries: Vec<_> = targets
        .map(|target| for_all(target["expr"].as_str().unwrap()))
        .collect();
    assert!(queries.len() > 20);
    let (mut queue, data) = (everything.fleet.connect("loaded")?, halving(1, 12 * MIB));
    let outcome = wait::until("data for every query", 90, || {
        queue
            .write(0, &data)
            .and_then(|()| verify(&mut queue, 0, &data))
            .unwrap();
        queries.retain(|query| !server.has_data(query));
        queries.is_empty()
    });
    outcome.with_context(|| {
        format!(
            "{queries:#?}\n{}",
            fs::read_to_string(dir.path().join("log")).unwrap_or_default()
        )
    })?;
    for variable in dashboard["templating"]["list"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|variable| variable["type"] == "query")
    {
        let query = for_all(variable["query"].as_str().unwrap());
        let (series, label) = query["label_values(".len()..query.len() - 1]
            .rsplit_once(", ")
            .unwrap();
        let values = server.get(&format!("label/{label}/values?match[]"), series)?;
        assert!(
            values[0].is_string()
                && (label != "vm" || values.as_array().unwrap().contains(&AWKWARD.into())),
            "{values}"
        );
    }

    // A rule on a misspelt name would pass its own test, and never fire.
    let page = daemon.metrics()?.0;
    let rules = fs::read_to_string(shipped("prometheus/alerts.yml"))?;
    for name in rules
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("pagepress_"))
    {
        assert!(page.contains(&format!("\n{name}{{")), "no {name}");
    }
    fs::write(dir.path().join("page"), page)?;
    let lint = cache::command("promtool")?
        .args(["check", "metrics"])
        .stdin(File::open(dir.path().join("page"))?)
        .output()?;
    assert!(
        lint.status.success(),
        "{}",
        String::from_utf8_lossy(&lint.stderr)
    );
    Ok(())
}
