//! What a service manager and a load balancer see.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixDatagram;

use anyhow::Result;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::daemon::fleet::Fleet;
use pagepress_tests::host::wait;
use pagepress_tests::verify::steps::{MIB, connect, halving, with_client};
use std::process::Stdio;

#[test]
fn readiness_and_stopping_are_announced() -> Result<()> {
    let mut daemon = Daemon::new(&[])?;
    let path = daemon.ram.path().join("notify");
    let manager = UnixDatagram::bind(&path)?;
    manager.set_read_timeout(Some(std::time::Duration::from_secs(30)))?;
    let next = || {
        let mut message = [0; 64];
        manager
            .recv(&mut message)
            .map(|len| String::from_utf8_lossy(&message[..len]).into_owned())
    };
    daemon.env.push(("NOTIFY_SOCKET".into(), path.into()));
    daemon.start()?;
    assert_eq!(next()?, "READY=1");
    connect(&daemon)?.flush()?;
    daemon.stop()?;
    assert_eq!(next()?, "STOPPING=1");
    Ok(())
}

#[test]
fn a_metrics_port_that_is_taken_keeps_no_guest_of_a_config_file_waiting() -> Result<()> {
    let (taken, fleet) = (
        std::net::TcpListener::bind("127.0.0.1:0")?,
        Fleet::new("[vm.a]")?,
    );
    let mut command = fleet.daemon.command()?;
    let mut daemon = command
        .args(["--metrics", &taken.local_addr()?.to_string()])
        .stderr(Stdio::piped())
        .spawn()?;
    let served = wait::until("the socket", 30, || fleet.connect("a").is_ok());
    daemon.kill()?;
    let log = String::from_utf8(daemon.wait_with_output()?.stderr)?;
    assert!(log.contains("cannot serve metrics"), "{log}");
    served
}

#[test]
fn the_health_route_fails_while_the_spill_is_full() -> Result<()> {
    let (daemon, mut queue) = with_client(&["--pool-max", "1M", "--spill-max", "1M"])?;
    let health = || {
        let (mut stream, mut reply) = (
            TcpStream::connect(daemon.metrics_address().unwrap()).unwrap(),
            String::new(),
        );
        stream.write_all(b"GET /healthz HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_string(&mut reply).unwrap();
        reply
    };
    assert!(health().contains(" 200 ") && health().ends_with("ok\n"));
    assert!(queue.write(0, &halving(1, 8 * MIB)).is_err());
    wait::until("a failing route", 30, || {
        let reply = health();
        reply.contains(" 503 ") && reply.contains("\"vm\": its spill is full")
    })?;
    queue.discard(0, 8 * MIB)?;
    wait::until("a healthy route", 30, || health().contains(" 200 "))
}
