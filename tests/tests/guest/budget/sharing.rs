//! Pools that share a host: with each other, and with whatever else needs its RAM.

use anyhow::{Result, ensure};
use pagepress_tests::daemon::fleet::Fleet;
use pagepress_tests::guest::{Driver, Guest};
use pagepress_tests::host::wait;

/// Faults that a guest takes in each of its busy spells.
const SPELL: f64 = 120_000.0;
const VMS: [&str; 2] = ["a", "b"];

/// The disk faults of each busy spell, and the busy pool's MiB at its end.
fn trade_roles(fleet: &Fleet, guests: &mut [Guest]) -> Result<Vec<(f64, f64)>> {
    let mut spells = Vec::new();
    for (vm, guest) in VMS.iter().zip(guests) {
        let now = || fleet.daemon.metrics().unwrap().of(vm);
        let before = now();
        guest.run("killall -CONT guest-load")?;
        wait::until("a busy spell", 300, || {
            std::thread::sleep(std::time::Duration::from_millis(100));
            now().get("pagepress_faults_total") > before.get("pagepress_faults_total") + SPELL
        })?;
        let after = now();
        guest.run("killall -STOP guest-load")?;
        spells.push((
            after.disk_faults() - before.disk_faults(),
            after.get("pagepress_pool_bytes") / 1048576.0,
        ));
    }
    Ok(spells)
}

#[test]
#[ignore = "it takes minutes; scripts/test --slow runs it"]
fn the_budget_follows_the_busy_guest_with_under_half_the_disk_faults_of_an_even_split() -> Result<()>
{
    let config = |top: &str, each: &str| {
        format!("{top}\n[defaults]\nrecompress-after = 'never'\n{each}\n[vm.a]\n[vm.b]")
    };
    let fleet = Fleet::spawn(&config("", "pool-max = '10M'"))?;
    let mut guests = Vec::new();
    for vm in VMS {
        let mut guest = Guest::builder()
            .socket(&fleet.socket(vm))
            .ram_mib(160)
            .with_module()
            .boot()?;
        guest.up(Driver::Module)?;
        let cgroup = guest.cgroup()?;
        guest.run(&format!(
            "echo 0 >/proc/sys/vm/page-cluster; echo 16M >{cgroup}/memory.max
             (echo 0 >{cgroup}/cgroup.procs; exec guest-load --mib 72 --random --until /tmp/enough) >/tmp/log 2>&1 &
             until grep -q filled /tmp/log; do sleep 0.2; done; killall -STOP guest-load"
        ))?;
        guests.push(guest);
    }
    let even = trade_roles(&fleet, &mut guests)?;
    fleet.reload(&config("budget = '20M'", ""))?;
    let shared = trade_roles(&fleet, &mut guests)?;
    eprintln!("disk faults and pool MiB: {even:?} evenly split, {shared:?} shared");

    let disk_faults = |spells: &[(f64, f64)]| spells.iter().map(|spell| spell.0).sum::<f64>();
    assert!(
        disk_faults(&shared) <= disk_faults(&even) / 2.0,
        "{shared:?} against {even:?}"
    );
    assert!(shared.iter().all(|spell| spell.1 > 14.0), "{shared:?}");
    for guest in &mut guests {
        guest.run("touch /tmp/enough; killall -CONT guest-load; while pidof guest-load >/dev/null; do sleep 0.2; done")?;
        ensure!(guest.run("cat /tmp/log")?.contains("every page was right"));
        guest.check_kernel_log()?;
    }
    Ok(())
}

/// Here the guest stands for a host, so that a real OOM killer can be risked. Its
/// spill is a block device.
#[test]
#[ignore = "it takes minutes; scripts/test --slow runs it"]
fn a_pool_shrinks_to_disk_before_the_oom_killer_acts_on_a_host_or_in_a_cgroup() -> Result<()> {
    let disk = tempfile::NamedTempFile::new()?;
    disk.as_file().set_len(512 << 20)?;
    let mut host = Guest::builder()
        .ram_mib(320)
        .vcpus(2)
        .qemu_args(&[
            "-drive",
            &format!("if=virtio,format=raw,file={}", disk.path().display()),
        ])
        .program("pagepress")
        .program("front-end")
        .boot()?;
    let cgroup = host.cgroup()?;
    host.run("ip link set lo up; mkdir -m 700 /state; mount -t tmpfs -o mode=700 none /state")?;
    // The hog is paced by the CPU time that `head` takes, so a busy host slows it as much as the daemon.
    for (limit, fill, hog) in [("120M", 60, 70), ("max", 90, 170)] {
        let output = host.run(&format!(
            "echo {limit} >{cgroup}/memory.max; echo $$ >{cgroup}/cgroup.procs
             pagepress serve --socket-path /state/vm.sock --state-dir /state/vm --pool-max 200M --host-reserve 24M \
                 --spill /dev/vda --spill-overwrite --recompress-after never --metrics 127.0.0.1:9477 2>/tmp/log &
             daemon=$!
             held() {{ wget -qO- http://127.0.0.1:9477/metrics | awk '/^pagepress_pool_bytes/ {{ print int($2 / 1048576) }}'; }}
             until grep -q 'serving on' /tmp/log; do sleep 0.1; done
             dd if=/dev/urandom bs=64k count=$(({fill} * 16)) iflag=fullblock status=none | front-end /state/vm.sock >/tmp/front &
             front=$!
             until [ -s /tmp/front ]; do sleep 0.1; done
             held
             mkdir -p /hog; mount -t ramfs none /hog
             for piece in $(seq {hog}); do head -c 1m /dev/zero >/hog/$piece; sleep 0.03; done
             held
             kill $daemon; wait $daemon; umount /hog
             pagepress check --state-dir /state/vm >/dev/null
             kill $front; rm -r /state/vm /tmp/front; grep -c 'short of memory' /tmp/log"
        ))?;
        let numbers: Vec<u64> = output.lines().map(str::parse).collect::<Result<_, _>>()?;
        eprintln!("limit {limit}: {numbers:?}");
        assert!(
            numbers[0] >= fill && numbers[1] < fill * 2 / 3 && numbers[2] > 0,
            "{output}"
        );
    }
    host.check_kernel_log()
}
