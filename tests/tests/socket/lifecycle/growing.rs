//! Raising a device's size. The guest suite has a guest take up the room.

use std::fs;

use anyhow::Result;
use pagepress_tests::client::raw::{Request, Status};
use pagepress_tests::daemon::fleet::Fleet;
use pagepress_tests::host::command::pagepress;
use pagepress_tests::verify::steps::{
    MIB, PAGE, assert_same, connect, halving, verify, with_client, with_ring,
};

#[test]
fn a_connected_device_grows_far_past_its_first_files_and_outlasts_a_kill() -> Result<()> {
    let (mut daemon, _device, mut ring) = with_ring(&["--size", "1028K", "--pool-max", "24M"])?;
    let (first, more) = (halving(1, MIB + PAGE), halving(2, MIB));
    ring.write(0, &first)?;
    assert_eq!(
        ring.run(&Request::write(&ring.memory, MIB + PAGE, &more))?,
        Status::IoError
    );

    daemon.ask(&["set", "--size", "1G"])?.text()?;
    assert_same(&ring.read(1023 * MIB, more.len())?, &vec![0; more.len()]);
    // The pool and the spill of the first size hold 18 MiB each.
    let places = || (0..90).map(|index| MIB + PAGE + index * 11 * MIB);
    for place in places() {
        ring.write(place, &more)?;
    }
    assert!(daemon.state_bytes()? > 20 * MIB);
    daemon.kill();
    daemon.start()?;
    assert!(daemon.log().contains("has grown to 1G"), "{}", daemon.log());
    let mut queue = connect(&daemon)?;
    assert_eq!(queue.capacity(), 1 << 30);
    verify(&mut queue, 0, &first)?;
    verify(&mut queue, 1023 * MIB, &vec![0; more.len()])?;
    places().try_for_each(|place| verify(&mut queue, place, &more))
}

#[test]
fn a_size_that_is_lower_or_past_the_ceiling_is_refused_with_the_way_on() -> Result<()> {
    let (daemon, _queue) = with_client(&["--size", "64M"])?;
    daemon.ask(&["set", "--size", "128M"])?.text()?;
    daemon
        .ask(&["set", "--size", "96M"])?
        .assert_fails_with("can only grow");
    let both = daemon.ask(&["set", "--size", "17G", "--pool-max", "2M"])?;
    both.assert_fails_with("up to 16G while the daemon runs; restart it");
    let status = daemon.ask(&["status", "--json"])?.json()?;
    let vm = &status["daemons"][0]["vms"][0];
    assert!(
        vm["capacity_bytes"] == 128 * MIB && vm["pool_max_bytes"] != 2 * MIB,
        "{vm}"
    );
    Ok(())
}

#[test]
fn a_reload_and_a_restart_raise_the_size_in_a_config_file() -> Result<()> {
    let (mut fleet, data) = (Fleet::spawn("[vm.a]\nsize = '8M'")?, halving(1, 8 * MIB));
    fleet.connect("a")?.write(0, &data)?;
    fleet.reload("[vm.a]\nsize = '16M'")?;
    fleet.connect("a")?.write(8 * MIB, &data)?;
    fleet.reload("[vm.a]\nsize = '8M'")?;
    fleet.reload("")?;
    fleet.reload("[vm.a]\nsize = '100G'")?;
    fleet.connect("a")?.write(99 << 30, &data)?;
    fleet.daemon.kill();
    fleet.write("[vm.a]\nsize = '1T'")?;
    fleet.daemon.start()?;
    let mut queue = fleet.connect("a")?;
    assert_eq!(queue.capacity(), 1 << 40);
    verify(&mut queue, 500 << 30, &vec![0; data.len()])?;
    [0, 8 * MIB, 99 << 30]
        .into_iter()
        .try_for_each(|place| verify(&mut queue, place, &data))
}

#[test]
fn a_growth_that_is_cut_off_at_any_step_leaves_every_page() -> Result<()> {
    let ((mut daemon, mut queue), data) = (with_client(&["--size", "8M"])?, halving(1, 8 * MIB));
    queue.write(0, &data)?;
    daemon.kill();
    let dir = daemon.state_dir.clone();
    let [header, table, next] = ["header", "table", "table.next"].map(|name| dir.join(name));
    let (old_header, old_table) = (fs::read(&header)?, fs::read(&table)?);
    let mut check = |args: &[&str], size: u64| {
        pagepress(&["check", "--state-dir", dir.to_str().unwrap()])?.text()?;
        daemon.args = args.iter().map(|&arg| arg.to_owned()).collect();
        daemon.start()?;
        let mut queue = connect(&daemon)?;
        assert!(queue.capacity() == size && !next.exists());
        verify(&mut queue, 0, &data)?;
        daemon.kill();
        anyhow::Ok(())
    };
    // In place, before the header.
    fs::File::options().write(true).open(&table)?.set_len(MIB)?;
    check(&[], 8 * MIB)?;
    check(&["--size", "65G", "--grow"], 65 << 30)?;
    // By a copy: after the header, and before it.
    for is_after in [true, false] {
        fs::rename(&table, &next)?;
        fs::write(&table, &old_table)?;
        if !is_after {
            fs::write(&header, &old_header)?;
        }
        check(&[], if is_after { 65 << 30 } else { 8 * MIB })?;
    }
    Ok(())
}
