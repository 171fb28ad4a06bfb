//! Reading the keys, and opening the links to peers.

use std::path::Path;

use crate::cli::args::DaemonArgs;
use crate::control::{Failure, Links};
use crate::peer::listener::Listener;
use crate::peer::{MAX_PEERS, PeerKey, Peers};
use crate::sys::secret::Secret;

fn unusable(key: &str, path: &Path, error: impl std::fmt::Display) -> Failure {
    format!("cannot use {} as the {key}: {error}", path.display()).into()
}

/// `None` if there is none, and no need of one.
pub fn peer_key(args: &DaemonArgs) -> Result<Option<PeerKey>, Failure> {
    let Some(path) = &args.peer_key else {
        return match args.peer_listen.is_some() || !args.peer.is_empty() {
            true => Err("peer and peer-listen need a peer-key: a file of 32 random bytes that all peers share".into()),
            false => Ok(None),
        };
    };
    if args.peer.len() > MAX_PEERS {
        return Err(format!("there can be at most {MAX_PEERS} peers").into());
    }
    let secret = Secret::read(path).map_err(|error| unusable("peer-key", path, error))?;
    Ok(Some(PeerKey::new(&secret)?))
}

/// One that is missing passes, as the daemon makes it.
pub fn check_seal_key(args: &DaemonArgs) -> Result<(), Failure> {
    match args
        .seal_key
        .as_ref()
        .filter(|path| path.symlink_metadata().is_ok())
    {
        Some(path) => Secret::read(path)
            .map(drop)
            .map_err(|error| unusable("seal-key", path, error)),
        None => Ok(()),
    }
}

/// If it `is_unattended`, a port that is taken is no reason to keep guests from their swap.
pub fn open(args: &DaemonArgs, is_unattended: bool) -> Result<(Links, Option<Listener>), Failure> {
    let key = peer_key(args)?;
    let read =
        |path: &Path| Secret::read_or_make(path).map_err(|error| unusable("seal-key", path, error));
    let seal_key = args.seal_key.as_deref().map(read).transpose()?;
    let listener = args.peer_listen.zip(key.clone()).map(|(address, key)| {
        Listener::bind(address, key)
            .map_err(|error| format!("cannot answer peers on {address}: {error}"))
    });
    let listener = match listener.transpose() {
        Err(error) if is_unattended => {
            log::error!("{error}; no VM can move from here until the next restart");
            None
        }
        outcome => outcome?,
    };
    let peers = key.map(|key| Peers::start(&args.peer, &key)).transpose();
    let links = Links {
        peers: (peers
            .map_err(|error| format!("cannot start the process that dials peers: {error}"))?)
        .unwrap_or_default(),
        peer_listen: listener.as_ref().map(Listener::address).transpose()?,
        seal_key,
    };
    Ok((links, listener))
}
