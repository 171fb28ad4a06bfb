//! The first release's daemon and driver, each beside today's other half.

use std::process::Command;

use anyhow::Result;
use pagepress_tests::guest::{Driver, Kernel, driver};
use pagepress_tests::host::built::checkout;
use pagepress_tests::host::command::run;

use crate::support::swap_through_an_upgrade;

const RELEASE: &str = "792f130";

#[test]
#[ignore = "it builds the release; scripts/test --slow runs it"]
fn either_driver_swaps_on_the_released_daemon_and_through_its_upgrade() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let script = format!(
        "git -C \"$0\" archive {RELEASE} | tar -x
         cargo install --locked --path backend --root . --target-dir target"
    );
    let mut build = Command::new("sh");
    build.args(["-ec", &script]).arg(checkout());
    run(build.current_dir(dir.path()))?.text()?;

    let kernel = Kernel::newest()?;
    let released =
        driver::build(&dir.path().join("guest-driver"), &kernel, &["pagepress.ko"])?.remove(0);
    for module in [released, driver::module(&kernel)?] {
        swap_through_an_upgrade(&dir.path().join("bin/pagepress"), Driver::Module, |guest| {
            guest.kernel(&kernel).file("/modules/pagepress.ko", module)
        })?;
    }
    Ok(())
}
