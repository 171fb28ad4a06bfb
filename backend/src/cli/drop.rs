//! `pagepress drop`.

use super::args::DropArgs;
use super::discover::daemons;
use crate::control::Failure;
use crate::control::socket::ExtraRequest;

pub fn run(args: &DropArgs) -> Result<(), Failure> {
    let running = daemons::running(&args.control)?;
    let (daemon, vm) = daemons::serving(&running, Some(&args.vm))?;
    let (images, vm) = (vm.migration.sealed.len(), args.vm.clone());
    if args.waiting {
        daemons::ask(&daemon.control, &ExtraRequest::StopWaiting { vm })?;
        eprintln!("The guest goes on without its swapped pages.");
    } else {
        daemons::ask(&daemon.control, &ExtraRequest::DropSealed { vm })?;
        eprintln!("Sealed images dropped: {images}.");
    }
    Ok(())
}
