//! The control socket: a line of JSON in, a line of JSON out.

use std::fmt;
use std::io::{self, BufRead, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::socket::getsockopt;
use nix::sys::socket::sockopt::PeerCredentials;
use pagepress_protocol::PAGE_SIZE;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::timeout;

use super::failure::Failure;
use super::host::Host;
use super::migration;
use super::report::Report;
use super::settings::{ExtraSettings, Extras, Settings};
use super::status::Status;
use crate::store::ByteCount;
use crate::sys::conn_limit;

/// What the names of control sockets end in by default, which is how clients find them.
pub const SUFFIX: &str = ".pagepress-ctl";
const MAX_CONNECTIONS: usize = 16;
const MAX_REQUEST: u64 = 64 << 10;
/// For a client to send its request, and to take the answer.
const CLIENT_TIME: Duration = Duration::from_secs(5);
/// For the daemon to answer. A reload may open a thousand stores.
const DAEMON_TIME: Duration = Duration::from_secs(60);

#[derive(Debug, Deserialize, Serialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Request {
    Status,
    Reload,
    /// Without a VM, the budget is the host's.
    Set {
        vm: Option<String>,
        changes: Vec<Change>,
    },
}

/// In bytes. `None` lifts a limit.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    PoolMin(u64),
    PoolMax(u64),
    Budget(Option<u64>),
    GuestMin(Option<u64>),
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (key, bytes) = match *self {
            Self::PoolMin(bytes) => ("pool-min", Some(bytes)),
            Self::PoolMax(bytes) => ("pool-max", Some(bytes)),
            Self::Budget(bytes) => ("budget", bytes),
            Self::GuestMin(bytes) => ("guest-min", bytes),
        };
        match bytes {
            Some(bytes) => write!(f, "{key} {}", ByteCount(bytes)),
            None => write!(f, "{key} none"),
        }
    }
}

/// The requests that came after [`Request`] was released, which cannot gain any.
#[derive(Debug, Deserialize, Serialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum ExtraRequest {
    /// A fraction, and other changes that are made with it or not at all.
    SetSlowdown {
        vm: String,
        share: Option<f64>,
        changes: Vec<Change>,
    },
    /// The same for the device's size.
    SetSize {
        vm: String,
        bytes: u64,
        changes: Vec<Change>,
    },
    /// The same for the cap on the cache's RAM.
    SetCacheMax {
        vm: String,
        bytes: u64,
        changes: Vec<Change>,
    },
    SetTotalBudget(Option<u64>),
    DropSealed {
        vm: String,
    },
    StopWaiting {
        vm: String,
    },
    /// Asks each peer, so that the status says how that went.
    CheckPeers,
}

impl ExtraRequest {
    fn carry_out(self, host: &Host) -> Result<(), Failure> {
        let (mut extras, none) = (Extras::default(), || "none".to_owned());
        match self {
            Self::SetSlowdown { vm, share, changes } => {
                let shown = share.map_or_else(none, |share| format!("{}%", share * 100.0));
                set_extra(host, &vm, &changes, &format!("slowdown {shown}"), |extra| {
                    extra.slowdown = share;
                    Ok(())
                })?;
            }
            Self::SetCacheMax { vm, bytes, changes } => {
                let max = ByteCount(bytes);
                set_extra(host, &vm, &changes, &format!("cache-max {max}"), |extra| {
                    let cache = extra.cache.as_mut();
                    cache
                        .ok_or("this VM has no cache; start it with cache-size")?
                        .max = max;
                    Ok(())
                })?;
            }
            Self::SetSize { vm, bytes, changes } => {
                let (size, store) = (ByteCount(bytes), &host.vm(&vm)?.device.store.clone());
                host.change(|| {
                    if size < store.capacity() || !bytes.is_multiple_of(PAGE_SIZE as u64) {
                        return Err(format!(
                            "size is {}, and can only grow, by whole pages",
                            store.capacity()
                        )
                        .into());
                    }
                    let mut settings = changed(host.settings(), Some(&vm), &changes)?;
                    for settings in settings
                        .vms
                        .iter_mut()
                        .filter(|settings| settings.name() == vm)
                    {
                        settings.store.capacity = Some(size);
                    }
                    Ok(settings)
                })?;
                if store.capacity() < size {
                    return Err("the device could not grow; the daemon's log has the cause".into());
                }
            }
            Self::SetTotalBudget(bytes) => {
                let bytes = bytes.map(ByteCount);
                host.change_with_extras(|| {
                    extras.host.insert(host.extras()).total_budget = bytes;
                    Ok((host.settings(), extras))
                })?;
                let bytes = bytes.map_or_else(none, |bytes| bytes.to_string());
                log::info!("the host: limits set: total-budget {bytes}");
            }
            Self::DropSealed { vm } => migration::drop_sealed(&*host.vm(&vm)?)?,
            Self::StopWaiting { vm } => migration::stop_waiting(&*host.vm(&vm)?)?,
            Self::CheckPeers => host.links.peers.check(),
        }
        Ok(())
    }
}

/// Makes the `change`, which is `shown` so in the log, and the `others`, or none of them.
fn set_extra(
    host: &Host,
    vm: &str,
    others: &[Change],
    shown: &str,
    change: impl FnOnce(&mut ExtraSettings) -> Result<(), Failure>,
) -> Result<(), Failure> {
    host.change_with_extras(|| {
        let (settings, running) = (changed(host.settings(), Some(vm), others)?, host.vm(vm)?);
        let (mut extras, mut extra) = (Extras::default(), running.extra());
        change(&mut extra)?;
        extra.check(&running.settings())?;
        extras.vms.insert(vm.to_owned(), extra);
        Ok((settings, extras))
    })?;
    let others: String = others.iter().map(|change| format!(", {change}")).collect();
    log::info!("{vm}: limits set: {shown}{others}");
    Ok(())
}

pub type Reload = Arc<dyn Fn() -> Result<(), Failure> + Send + Sync>;

pub async fn serve(listener: UnixListener, host: Arc<Host>, reload: Reload) {
    let accept = || async { Ok(listener.accept().await?.0) };
    let serve = |stream| answer(stream, Arc::clone(&host), Arc::clone(&reload));
    conn_limit::each("control", MAX_CONNECTIONS, accept, serve).await;
}

async fn answer(mut stream: UnixStream, host: Arc<Host>, reload: Reload) -> io::Result<()> {
    let mut line = Vec::new();
    timeout(
        CLIENT_TIME,
        BufReader::new((&mut stream).take(MAX_REQUEST)).read_until(b'\n', &mut line),
    )
    .await??;
    let carry_out = move || -> Result<Report, Failure> {
        if let Ok(request) = serde_json::from_slice::<ExtraRequest>(&line) {
            request.carry_out(&host)?;
            return Ok(Report::from(&*host));
        }
        match serde_json::from_slice(&line)
            .map_err(|error| format!("the request is not understood: {error}"))?
        {
            Request::Status => {}
            Request::Reload => reload()?,
            Request::Set { vm, changes } => {
                host.change(|| changed(host.settings(), vm.as_deref(), &changes))?;
                let changes: Vec<_> = changes.iter().map(Change::to_string).collect();
                log::info!(
                    "{}: limits set: {}",
                    vm.as_deref().unwrap_or("the host"),
                    changes.join(", ")
                );
            }
        }
        Ok(Report::from(&*host))
    };
    let outcome = tokio::task::spawn_blocking(carry_out).await?;
    let mut reply = serde_json::to_vec(&outcome.map_err(|error| error.to_string()))?;
    reply.push(b'\n');
    timeout(CLIENT_TIME, stream.write_all(&reply)).await?
}

fn changed(
    mut settings: Settings,
    vm: Option<&str>,
    changes: &[Change],
) -> Result<Settings, Failure> {
    let Some(name) = vm else {
        for change in changes {
            let Change::Budget(budget) = change else {
                return Err("only a budget can be set for the host".into());
            };
            settings.host.budget = budget.map(ByteCount);
        }
        return Ok(settings);
    };
    let vm = settings.vms.iter_mut().find(|vm| vm.name() == name);
    let limits = &mut vm.ok_or(format!("there is no VM named {name:?}"))?.limits;
    for change in changes {
        match *change {
            Change::PoolMin(bytes) => limits.pool_min = ByteCount(bytes),
            Change::PoolMax(bytes) => limits.pool_max = ByteCount(bytes),
            Change::Budget(bytes) => limits.budget = bytes.map(ByteCount),
            Change::GuestMin(bytes) => limits.guest_min = bytes.map(ByteCount),
        }
    }
    Ok(settings)
}

/// The daemon's status after it has carried out `request`, or why it would not.
/// Only a daemon whose user `is_trusted` is asked.
pub fn ask(
    socket: &Path,
    request: &Request,
    is_trusted: impl Fn(u32) -> bool,
) -> io::Result<Result<Status, String>> {
    ask_for(socket, request, is_trusted)
}

/// The same, as a [`Status`] or a [`Report`].
pub(crate) fn ask_for<T: DeserializeOwned>(
    socket: &Path,
    request: &impl Serialize,
    is_trusted: impl Fn(u32) -> bool,
) -> io::Result<Result<T, String>> {
    let mut stream = std::os::unix::net::UnixStream::connect(socket)?;
    if !is_trusted(getsockopt(&stream, PeerCredentials)?.uid()) {
        return Err(io::Error::other(
            "it is another user's; pass it as --control to use it",
        ));
    }
    let request = serde_json::to_value(request)?;
    stream.set_read_timeout(Some(if request == serde_json::to_value(Request::Status)? {
        CLIENT_TIME
    } else {
        DAEMON_TIME
    }))?;
    stream.write_all(format!("{request}\n").as_bytes())?;
    let mut line = String::new();
    io::BufReader::new(stream)
        .read_line(&mut line)
        .map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => io::Error::other("it does not answer"),
            _ => error,
        })?;
    serde_json::from_str(&line)
        .map_err(|_| io::Error::other("it does not answer as a control socket does"))
}
