//! `pagepress serve`.

use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::Failure;
use super::args::{DaemonArgs, ServeArgs};
use super::setup::Setup;
use crate::control::{Governor, Host, HostMemory};
use crate::metrics;
use crate::sandbox::{self, Needs};

/// What a reload goes by.
struct Daemon {
    args: ServeArgs,
    /// Counted once: the sandbox hides a cgroup's share of them.
    cores: usize,
    /// As they were at the start.
    options: DaemonArgs,
    needs: Needs,
    host: Arc<Host>,
}

pub fn run(args: ServeArgs) -> Result<(), Failure> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let setup = Setup::read(&args, cores)?;
    let listen = |address| {
        TcpListener::bind(address)
            .map_err(|error| format!("cannot serve metrics on {address}: {error}"))
    };
    let http = setup.daemon.metrics.map(listen).transpose()?;
    allow_all_descriptors();
    setup.make_folders()?;
    let needs = setup.needs(args.config.as_deref());
    let host = Arc::new(Host::new(setup.settings.host));
    let prepared = host.prepare(setup.settings)?;
    let governor = Governor::new(Arc::clone(&host), HostMemory::open());

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let context = runtime.enter();
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    let hangup = signal(SignalKind::hangup())?;
    // A write past a file size limit is then an error like any other full disk.
    let _too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
    // No thread has been started yet, so this covers them all.
    if !setup.daemon.no_sandbox {
        for warning in sandbox::confine(&needs) {
            log::warn!("{warning}");
        }
    }
    if cfg!(feature = "no-checksums") {
        log::warn!("this build has no checksums, and is only for benchmarks");
    }
    let vms = host.commit(prepared)?;
    governor.step();
    runtime.spawn(governor.run());
    if let Some(http) = http {
        log::info!("metrics are at http://{}/metrics", http.local_addr()?);
        http.set_nonblocking(true)?;
        runtime.spawn(metrics::serve(http.try_into()?, Arc::clone(&host)));
    }
    vms.into_iter().for_each(|vm| vm.announce());
    if let Some(path) = &args.config {
        log::info!("ready, with the VMs of {}", path.display());
    }

    let daemon = Arc::new(Daemon {
        args,
        cores,
        options: setup.daemon,
        needs,
        host,
    });
    runtime.spawn(Arc::clone(&daemon).reload_on(hangup));
    runtime.block_on(async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    });
    daemon.host.stop();
    drop(context);
    // A reload may be waiting for a disk.
    runtime.shutdown_background();
    Ok(())
}

/// A connected VM takes about 30, and the usual soft limit is 1024.
fn allow_all_descriptors() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // If this fails, running out is reported where it happens.
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    );
}

impl Daemon {
    async fn reload_on(self: Arc<Self>, mut hangup: Signal) {
        while hangup.recv().await.is_some() {
            let Some(path) = &self.args.config else {
                log::warn!("SIGHUP is ignored, as there is no --config to read again");
                continue;
            };
            let daemon = Arc::clone(&self);
            let outcome = tokio::task::spawn_blocking(move || daemon.reload()).await;
            let outcome = outcome.unwrap_or_else(|error| Err(error.into()));
            self.host.is_stale.store(outcome.is_err(), Relaxed);
            match outcome {
                Ok(()) => log::info!("reloaded {}", path.display()),
                Err(cause) => log::error!("not reloaded, and nothing has changed: {cause}"),
            }
        }
    }

    fn reload(&self) -> Result<(), Failure> {
        let setup = Setup::read(&self.args, self.cores)?;
        let unchanged = DaemonArgs {
            host_reserve: setup.daemon.host_reserve,
            ..self.options.clone()
        };
        if setup.daemon != unchanged {
            return Err("of the top-level keys, only budget and host-reserve can be changed without a restart".into());
        }
        if let Some(path) = setup
            .outside(&self.needs)
            .filter(|_| !self.options.no_sandbox)
        {
            return Err(format!(
                "{} is outside the folders that the daemon confined itself to at its start; restart it, which loses no page",
                path.display()
            )
            .into());
        }
        setup.make_folders()?;
        let prepared = self.host.prepare(setup.settings)?;
        self.host
            .commit(prepared)?
            .iter()
            .for_each(|vm| vm.announce());
        Ok(())
    }
}
