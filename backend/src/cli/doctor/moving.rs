//! The checks of what moving and saving VMs needs: keys, peers and a place for sealed pages.

use super::findings::Findings;
use crate::cli::args::{SelectionArgs, ServeArgs};
use crate::cli::discover::daemons;
use crate::cli::setup::{Setup, keys};
use crate::control::Failure;
use crate::control::migration::{PeerReport, State};
use crate::control::report::VmReport;
use crate::control::socket::ExtraRequest;
use crate::peer::Peers;

/// What a daemon has, or would have.
struct Means {
    is_any_migratable: bool,
    listens: bool,
    has_seal_key: bool,
    peers: Vec<PeerReport>,
}

pub fn check(args: &SelectionArgs, findings: &mut Findings) -> Result<(), Failure> {
    if let Some(config) = &args.config {
        as_configured(
            &Setup::read(&ServeArgs::with("--config", config)?, 1)?,
            findings,
        );
    } else if args.socket_path.is_none() {
        for daemon in daemons::find(&args.control)? {
            let status = match daemon.status.peers.is_empty() {
                true => daemon.status,
                false => daemons::ask(&daemon.control, &ExtraRequest::CheckPeers)?,
            };
            status.vms.iter().for_each(|vm| health(vm, findings));
            let means = Means {
                is_any_migratable: status.vms.iter().any(|vm| vm.extra.migratable),
                listens: status.peer_listen.is_some(),
                has_seal_key: status.has_seal_key,
                peers: status.peers,
            };
            judge(&means, findings);
        }
    }
    Ok(())
}

fn as_configured(setup: &Setup, findings: &mut Findings) {
    let args = &setup.daemon;
    let mut refuse = |error: Failure| {
        let fix = "make a key with `(umask 077; head -c 32 /dev/urandom >FILE)`, for the daemon's user, and run this as that user";
        findings.problem("keys", error.to_string(), fix);
    };
    keys::check_seal_key(args).unwrap_or_else(&mut refuse);
    let Ok(key) = keys::peer_key(args).map_err(refuse) else {
        return;
    };
    let peers = key
        .map(|key| Peers::direct(&args.peer, &key))
        .unwrap_or_default();
    peers.check();
    let means = Means {
        is_any_migratable: setup.extras.vms.values().any(|vm| vm.is_migratable),
        listens: args.peer_listen.is_some(),
        has_seal_key: args.seal_key.is_some(),
        peers: PeerReport::all(&peers),
    };
    judge(&means, findings);
}

fn judge(means: &Means, findings: &mut Findings) {
    for PeerReport { address, trouble } in &means.peers {
        match trouble {
            None => findings.ok("peers", format!("the peer {address} answers, and has the same key")),
            Some(trouble) => findings.problem(
                "peers",
                format!("the peer {address} cannot be asked: {trouble}"),
                "start it with that peer-listen and the same peer-key, and open the port; or remove it from the list",
            ),
        }
    }
    if !means.is_any_migratable {
        return;
    }
    if means.peers.is_empty() || !means.listens {
        findings.warn(
            "peers",
            "QEMU will migrate a migratable VM, but without both peer and peer-listen its swap cannot follow it in each direction",
            "set them and peer-key on every host, unless VMs are only saved and restored here",
        );
    }
    if !means.has_seal_key {
        findings.warn(
            "keys",
            "a VM that is saved loses its swap if the host reboots, as the key is only in RAM",
            "set seal-key to a file on disk",
        );
    }
}

fn health(vm: &VmReport, findings: &mut Findings) {
    let (name, migration) = (&vm.description.name, &vm.migration);
    let cause = migration.cause.as_deref().unwrap_or_default();
    match migration.state {
        State::Waiting => findings.problem(
            "daemon",
            format!("{name} waits for its pages: {cause}"),
            "mend that, or give them up with `pagepress drop --waiting`",
        ),
        State::CannotSeal => findings.problem(
            "daemon",
            format!("the pages of {name} cannot be sealed, and stay in RAM: {cause}"),
            "mend that, or `pagepress drop` them if the guest was not saved",
        ),
        _ => {}
    }
    if migration.sealed.iter().any(|image| !image.has_key) {
        findings.warn(
            "keys",
            format!("{name} has sealed pages whose key is gone"),
            "restart the daemon with the seal-key that they were sealed with, or `pagepress drop` them",
        );
    }
}
