//! What the module and its helper do for a guest that has nothing to do.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::Driver;
use pagepress_tests::host::wait;
use pagepress_tests::verify::steps::{MIB, metric};

use crate::support::{check_healthy, guest_on};

#[test]
#[ignore = "it can take a minute or more; scripts/test --slow runs it"]
fn an_idle_guest_stops_reporting_until_it_has_news_and_down_unmounts_its_cgroup() -> Result<()> {
    let daemon = Daemon::spawn(&[])?;
    let mut guest = guest_on(&daemon).with_module().boot()?;
    guest.up(Driver::Module)?;
    let mounts = "grep -c cgroup /proc/mounts || true; ls /run | grep -c cgroup || true";
    assert_eq!(guest.run(mounts)?, "1\n1");

    let now = |name| metric(&daemon, name).unwrap();
    wait::until("the reports to pause", 120, || {
        let before = now("pagepress_queue_requests_total");
        sleep(Duration::from_secs(4));
        now("pagepress_queue_requests_total") == before
    })?;
    // Without news, the next would come in over 20 s.
    let available = now("pagepress_guest_available_bytes");
    guest.run("dd if=/dev/zero of=/tmp/news bs=1M count=16 status=none")?;
    wait::until("a report of the news", 15, || {
        now("pagepress_guest_available_bytes") < available - 8 * MIB
    })?;

    guest.down()?;
    assert_eq!(guest.run(mounts)?, "0\n0");
    check_healthy(&guest, &daemon)
}
