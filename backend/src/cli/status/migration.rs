//! A VM's moves and sealed pages, as people read them.

use crate::cli::output::format::size;
use crate::codec::PAGE_SIZE;
use crate::control::migration::{Migration, SealedImage, State};
use crate::control::report::VmReport;

/// For the heading, if there is anything to say.
pub fn state(migration: &Migration) -> Option<&'static str> {
    match migration.state {
        State::Idle => None,
        State::Sending => Some("sending its pages"),
        State::Receiving => Some("receiving its pages"),
        State::Sealing => Some("sealing its pages"),
        State::CannotSeal => Some("CANNOT SEAL ITS PAGES"),
        State::Restoring => Some("restoring its pages"),
        State::Waiting => Some("WAITING FOR ITS PAGES"),
    }
}

pub fn rows(vm: &VmReport) -> Vec<(&'static str, String)> {
    let migration = &vm.migration;
    let (peers, left) = (
        migration.peers.join(", "),
        size(migration.pages_left * PAGE_SIZE as u64),
    );
    let doing = match migration.state {
        State::Sending => Some(format!(
            "sending to {peers}; {} sent in all",
            size(migration.sent_bytes)
        )),
        State::Receiving => Some(format!("receiving from {peers}; {left} of data to come")),
        State::Restoring => Some(format!("restoring; {left} of data to come")),
        State::Waiting | State::CannotSeal => migration.cause.clone(),
        State::Idle | State::Sealing => vm.extra.migratable.then(|| "allowed".to_owned()),
    };
    let mut rows: Vec<_> = doing
        .map(|words| ("Migration", words))
        .into_iter()
        .collect();
    rows.extend(
        migration
            .sealed
            .iter()
            .map(|image| ("Sealed", sealed(image))),
    );
    rows
}

fn sealed(image: &SealedImage) -> String {
    let (data, disk) = (
        size(image.pages.saturating_mul(PAGE_SIZE as u64)),
        size(image.bytes),
    );
    let (age, left) = (
        roughly(image.age_seconds),
        roughly(image.expires_in_seconds),
    );
    let key = if image.has_key {
        ""
    } else {
        "; ITS KEY IS GONE"
    };
    format!("{data} of data in {disk}, {age} ago; kept for another {left}{key}")
}

/// In the largest unit of which there are two.
fn roughly(seconds: u64) -> String {
    let (unit, name) = [(86_400, "days"), (3600, "h"), (60, "min")]
        .into_iter()
        .find(|&(unit, _)| seconds >= 2 * unit)
        .unwrap_or((1, "s"));
    format!("{} {name}", seconds.saturating_add(unit / 2) / unit)
}
