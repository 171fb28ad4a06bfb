//! `pagepress reload`.

use super::args::ControlArgs;
use super::discover::daemons;
use crate::control::Failure;
use crate::control::socket::Request;

pub fn run(args: &ControlArgs) -> Result<(), Failure> {
    let mut running = daemons::running(args)?;
    running.retain(|daemon| daemon.status.config.is_some());
    if running.is_empty() {
        return Err("no running daemon has a --config to read again".into());
    }
    running
        .iter()
        .try_for_each(|daemon| daemons::ask(&daemon.control, &Request::Reload).map(drop))
}
