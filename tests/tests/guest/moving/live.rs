//! Live migration under a swap load.

use anyhow::{Context, Result};
use pagepress_tests::daemon::pair::Pair;
use pagepress_tests::guest::{Builder, Driver, Guest, Kernel};
use pagepress_tests::verify::steps::tier;
use serde_json::json;

use crate::support::{Load, await_swapping, check_healthy};

fn moves_back_and_forth(builder: Builder, driver: Driver, moves: usize) -> Result<()> {
    let builder = builder.fit_for_migration();
    let mut pair = Pair::spawn([&["--pool-max", "8M"], &["--pool-max", "4M"]])?;
    let builders = pair.daemons.each_ref().map(|daemon| {
        builder
            .clone()
            .vcpus(2)
            .with_module()
            .socket(&daemon.socket)
    });
    let mut guest = builders[0].boot()?;
    let load = Load::start(&mut guest, driver)?;
    while tier(&pair.daemons[0], "pagepress_tier_pages", "spill")? == 0 {
        await_swapping(&pair.daemons[0])?;
    }

    let mut next = builders[1].expect()?;
    let capabilities = json!({ "capabilities": [{ "capability": "postcopy-ram", "state": true }] });
    assert!(
        next.qmp
            .execute("migrate-set-capabilities", capabilities)
            .is_err()
    );
    guest.begin_migration(&mut next)?;
    guest.cancel_migration()?;
    drop(next);

    for from in (0..moves).map(|done| done % 2) {
        await_swapping(&pair.daemons[from]).with_context(|| pair.logs())?;
        let mut next = builders[1 - from].expect()?;
        guest.begin_migration(&mut next)?;
        guest.complete_migration(&mut next)?;
        check_healthy(&guest, &pair.daemons[from])?;
        pair.kill(from);
        guest = next;
        guest.resume()?;
        await_swapping(&pair.daemons[1 - from]).with_context(|| pair.logs())?;
        assert!(tier(&pair.daemons[1 - from], "pagepress_tier_pages", "spill")? > 0);
        pair.restart(from)?;
    }
    load.finish(&mut guest)?;
    check_healthy(&guest, &pair.daemons[moves % 2])
}

#[test]
fn a_swapping_guest_moves_there_and_back() -> Result<()> {
    moves_back_and_forth(
        Guest::builder().kernel(&Kernel::newest()?),
        Driver::Module,
        2,
    )
}

#[test]
#[ignore = "it takes minutes; scripts/test --slow runs it"]
fn it_moves_twenty_times_on_either_driver() -> Result<()> {
    ([Driver::Stock, Driver::Module].into_iter())
        .try_for_each(|driver| moves_back_and_forth(Guest::builder(), driver, 20))
}

#[test]
#[ignore = "it takes minutes; scripts/test --slow runs it"]
fn it_does_so_on_the_newest_qemu_too() -> Result<()> {
    let builder = Guest::builder().newest_qemu().kernel(&Kernel::newest()?);
    ([Driver::Stock, Driver::Module].into_iter())
        .try_for_each(|driver| moves_back_and_forth(builder.clone(), driver, 20))
}
