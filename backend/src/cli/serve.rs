//! `pagepress serve`.

use std::net::TcpListener;
use std::sync::Arc;

use tokio::signal::unix::{SignalKind, signal};

use super::args::ServeArgs;
use super::{Failure, places};
use crate::device::{self, Device, Server, Socket};
use crate::store::{self, MAX_TIER_SIZE, Recompression, SpillOptions, Store};
use crate::{metrics, sandbox};

pub fn run(args: &ServeArgs) -> Result<(), Failure> {
    // What is cheapest to undo comes first, so that an error leaves nothing behind.
    let socket = Socket::bind(&args.socket_path, args.socket_group)?;
    let http = (args.metrics)
        .map(|address| {
            TcpListener::bind(address)
                .map_err(|error| format!("cannot serve metrics on {address}: {error}"))
        })
        .transpose()?;
    let options = store::Options::try_from(args)?;
    let mut store = Store::open(&options)?;
    let device_options = device::Options::from(args);

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let _context = runtime.enter();
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    // A write past a file size limit is then an error like any other full disk.
    let _too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
    // No thread has been started yet, so this covers them all.
    if !args.no_sandbox {
        let socket_path = std::path::absolute(&args.socket_path)?;
        for warning in sandbox::confine(socket_path.parent().unwrap_or(&socket_path)) {
            log::warn!("{warning}");
        }
    }
    if cfg!(feature = "no-checksums") {
        log::warn!("this build has no checksums, and is only for benchmarks");
    }
    store.start()?;
    let device = Arc::new(Device::new(store, device_options));
    let server = Server::start(Arc::clone(&device), socket)?;
    if let Some(http) = http {
        log::info!("metrics are at http://{}/metrics", http.local_addr()?);
        http.set_nonblocking(true)?;
        runtime.spawn(metrics::serve(
            http.try_into()?,
            [Arc::clone(&device)].into(),
        ));
    }
    log::info!(
        "{}: serving on {}: size {}, state in {}, {} pages held",
        options.name,
        args.socket_path.display(),
        device.store.capacity(),
        options.state_dir.display(),
        device.store.stats().usage.stored_pages()
    );
    runtime.block_on(async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    });
    drop(server);
    log::info!(
        "{}: stopped; the pages stay in {}",
        options.name,
        options.state_dir.display()
    );
    // The state is whole at every instant, so there is no need to wait for a slow disk.
    std::mem::forget(device);
    Ok(())
}

impl TryFrom<&ServeArgs> for store::Options {
    type Error = Failure;

    fn try_from(args: &ServeArgs) -> Result<Self, Failure> {
        let socket = &args.socket_path;
        let spill = || -> Result<SpillOptions, Failure> {
            let path = args
                .spill
                .clone()
                .map_or_else(|| places::spill(socket), Ok)?;
            Ok(SpillOptions {
                path,
                max: args.spill_max.unwrap_or(MAX_TIER_SIZE),
                overwrite: args.spill_overwrite,
            })
        };
        Ok(Self {
            name: args.name.clone().unwrap_or_else(|| places::vm_name(socket)),
            state_dir: args
                .state_dir
                .clone()
                .map_or_else(|| places::state_dir(socket), Ok)?,
            capacity: args.size,
            pool_max: args.pool_max,
            codec: args.codec,
            recompression: Recompression {
                after: args.recompress_after.0,
                cpu: args.recompress_cpu,
            },
            spill: (!args.no_spill).then(spill).transpose()?,
        })
    }
}

impl From<&ServeArgs> for device::Options {
    fn from(args: &ServeArgs) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            threads: args.threads.map_or(cores.min(8), usize::from),
            poll_max: args.poll_max,
            retain: args.retain,
        }
    }
}
