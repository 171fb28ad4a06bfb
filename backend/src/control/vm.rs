//! One VM's device, from its socket being bound to its being stopped.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::cache;
use super::decision::Decision;
use super::failure::Failure;
use super::qemu::{Balloon, Endpoint};
use super::settings::{ExtraSettings, Extras, Links, SealedPath, VmSettings};
use crate::cache::Cache;
use crate::device::{Device, Server, Socket};
use crate::sizing::{GuestPlan, HostLimits, Outlook, Policy, VmId};
use crate::store::vault::{Limits, Vault};
use crate::store::{ByteCount, Store};
use crate::sys::secret::Secret;
use crate::sys::sync::Mutex;

static NEXT_ID: AtomicU64 = AtomicU64::new(0);

/// Its sockets exist, and go again if it is dropped.
pub struct Bound {
    settings: VmSettings,
    socket: Socket,
    endpoint: Option<Endpoint>,
}

/// Its files are open too, and no thread has been started.
pub struct Opened {
    bound: Bound,
    cache: Option<Cache>,
    store: Store,
    vault: Option<Vault>,
    disk_read: Duration,
}

pub struct Vm {
    pub device: Arc<Device>,
    pub(super) id: VmId,
    /// One read of the spill, timed at the start.
    pub(super) disk_read: Duration,
    pub(super) settings: Mutex<VmSettings>,
    pub(super) extra: Mutex<ExtraSettings>,
    /// It changes only together with the settings' monitor.
    pub(super) balloon: Mutex<Option<Balloon>>,
    pub(super) decision: Mutex<Decision>,
    /// With what [`Decision`], which was released, has no fields for.
    pub(super) guest_plan: Mutex<GuestPlan>,
    policy: Arc<Mutex<Policy>>,
    server: Mutex<Option<Server>>,
}

pub fn endpoint(settings: &VmSettings) -> Result<Option<Endpoint>, Failure> {
    let bind = |monitor| Endpoint::bind(monitor, settings.socket_group);
    settings.monitor.as_ref().map(bind).transpose()
}

impl Bound {
    pub fn new(settings: VmSettings) -> Result<Self, Failure> {
        Ok(Self {
            socket: Socket::bind(&settings.socket, settings.socket_group)?,
            endpoint: endpoint(&settings)?,
            settings,
        })
    }

    pub fn name(&self) -> &str {
        self.settings.name()
    }

    /// The state directory, if opening would be what makes it.
    pub fn new_state(&self) -> Option<PathBuf> {
        Some(self.settings.store.state_dir.clone()).filter(|dir| dir.symlink_metadata().is_err())
    }

    pub fn overwrites(&self) -> bool {
        self.settings
            .store
            .spill
            .as_ref()
            .is_some_and(|spill| spill.overwrite)
    }

    pub fn open(
        self,
        host: &HostLimits,
        extra: Option<&ExtraSettings>,
        links: &Links,
    ) -> Result<Opened, Failure> {
        let VmSettings {
            store: options,
            limits,
            ..
        } = &self.settings;
        let store = match extra.is_some_and(|extra| extra.may_grow) {
            true => Store::open_growing(options)?,
            false => Store::open(options)?,
        };
        warn_if_outgrown(&store, options.capacity);
        if let Some(limit) =
            limits.opening_limit(host, store.stats().zones, options.spill.is_some())
        {
            store.set_pool_max(limit, true);
        }
        let sealed = extra.and_then(|extra| extra.sealed.as_ref());
        let vault = sealed
            .map(|(path, limits)| open_vault(&store, &options.state_dir, path, *limits, links));
        Ok(Opened {
            vault: vault.transpose()?,
            cache: cache::open(options, extra.and_then(|extra| extra.cache)),
            bound: self,
            disk_read: store.time_disk().unwrap_or_default(),
            store,
        })
    }
}

fn warn_if_outgrown(store: &Store, size: Option<ByteCount>) {
    if let Some(size) = size.filter(|&size| size < store.capacity()) {
        log::warn!(
            "{}: the device has grown to {}, and stays so; change size from {size} to that",
            store.name(),
            store.capacity()
        );
    }
}

fn open_vault(
    store: &Store,
    state_dir: &Path,
    path: &SealedPath,
    limits: Limits,
    links: &Links,
) -> Result<Vault, Failure> {
    let open = |path: &Path| {
        let secrets = links
            .seal_key
            .iter()
            .cloned()
            .chain([Secret::new(&store.lineage.seal_key())]);
        Vault::open(store.name(), path, secrets.collect(), limits)
    };
    let in_state = state_dir.join(SealedPath::IN_STATE);
    match (open(path.path()), path) {
        (Err(error), SealedPath::Default(path)) if *path != in_state => {
            log::warn!(
                "{}: {error}; pages will be sealed in RAM instead",
                store.name()
            );
            Ok(open(&in_state)?)
        }
        (outcome, _) => Ok(outcome?),
    }
}

impl Opened {
    pub fn start(
        self,
        policy: &Arc<Mutex<Policy>>,
        extras: &Extras,
        links: &Links,
    ) -> Result<Vm, Failure> {
        let Self {
            bound,
            mut cache,
            mut store,
            vault,
            disk_read,
        } = self;
        let extra = extras
            .vms
            .get(store.name())
            .cloned()
            .unwrap_or(ExtraSettings {
                deep_after: store.deep_after(),
                slowdown: None,
                is_migratable: false,
                may_grow: false,
                cache: None,
                sealed: None,
            });
        for store in std::iter::once(&mut store).chain(cache.as_mut().map(|cache| &mut cache.store))
        {
            store.set_deep_after(extra.deep_after);
            store.start()?;
        }
        let device = Arc::new(Device::with(
            (store, cache),
            bound.settings.device,
            vault,
            links.peers.clone(),
        ));
        device
            .holdings
            .is_migratable
            .store(extra.is_migratable, Relaxed);
        let server = Server::start(Arc::clone(&device), bound.socket)?;
        let balloon = bound
            .endpoint
            .map(|endpoint| Balloon::start(&device.store, endpoint));
        Ok(Vm {
            device,
            settings: Mutex::new(bound.settings),
            extra: Mutex::new(extra),
            id: NEXT_ID.fetch_add(1, Relaxed),
            disk_read,
            balloon: Mutex::new(balloon),
            decision: Mutex::default(),
            guest_plan: Mutex::default(),
            policy: Arc::clone(policy),
            server: Mutex::new(Some(server)),
        })
    }
}

impl Vm {
    pub fn name(&self) -> &str {
        self.device.store.name()
    }

    pub fn settings(&self) -> VmSettings {
        self.settings.lock().clone()
    }

    pub fn decision(&self) -> Decision {
        self.decision.lock().clone()
    }

    pub(crate) fn guest_plan(&self) -> GuestPlan {
        *self.guest_plan.lock()
    }

    pub fn outlook(&self) -> Outlook {
        self.policy
            .lock()
            .outlook(self.id, self.device.store.capacity())
    }

    pub fn announce(&self) {
        let (settings, store) = (self.settings(), &self.device.store);
        log::info!(
            "{}: serving on {}: size {}, state in {}, {} pages held",
            self.name(),
            settings.socket.display(),
            store.capacity(),
            settings.store.state_dir.display(),
            store.stats().usage.stored_pages()
        );
        if store.is_squeezed() && store.tenancy().attached && settings.monitor.is_none() {
            log::warn!(
                "{}: the guest's balloon may still hold RAM that was taken before this start; give qmp or qmp-listen once more to have it emptied",
                self.name()
            );
        }
    }

    /// The size that settings with this one come to, unless the device cannot grow so now.
    pub(super) fn size_for(&self, wanted: Option<ByteCount>) -> Result<ByteCount, String> {
        let (store, holdings) = (&self.device.store, &self.device.holdings);
        let wanted = wanted.unwrap_or(store.capacity());
        let is_moving = holdings.progress.is_logging.load(Relaxed)
            || !holdings.followers.addresses().is_empty();
        if wanted > store.ceiling() {
            Err(format!(
                "size can grow up to {} while the daemon runs; restart it with the new size (and --grow, unless it has a config file), which loses no page",
                store.ceiling()
            ))
        } else if wanted > store.capacity() && is_moving {
            Err("size cannot grow while the VM is being migrated".to_owned())
        } else if store.has_grown() {
            Ok(wanted.max(store.capacity()))
        } else {
            Ok(wanted)
        }
    }

    fn resize(&self, size: Option<ByteCount>) {
        let store = &self.device.store;
        warn_if_outgrown(store, size);
        if let Some(size) = size.filter(|&size| size > store.capacity()) {
            match store.grow(size) {
                Ok(()) => log::info!("{}: the device has grown to {size}", self.name()),
                Err(error) => {
                    log::error!("{}: the device cannot grow to {size}: {error}", self.name())
                }
            }
        }
    }

    /// `endpoint` is for the new monitor, if that differs.
    pub(super) fn retune(&self, new: VmSettings, extras: &Extras, endpoint: Option<Endpoint>) {
        let mut balloon = self.balloon.lock();
        let mut settings = self.settings.lock();
        if settings.monitor != new.monitor {
            let started = endpoint.map(|endpoint| Balloon::start(&self.device.store, endpoint));
            let old = std::mem::replace(&mut *balloon, started);
            if let Some(old) = old.filter(|_| new.limits.budget.is_none()) {
                old.retire();
                self.device.store.set_squeezed(false);
            }
        }
        if settings.store.capacity != new.store.capacity
            || new.store.capacity > Some(self.device.store.capacity())
        {
            self.resize(new.store.capacity);
        }
        self.stores()
            .for_each(|store| store.set_recompression(new.store.recompression));
        if let Some(extra) = extras.vms.get(self.name()) {
            self.stores()
                .for_each(|store| store.set_deep_after(extra.deep_after));
            let holdings = &self.device.holdings;
            holdings.is_migratable.store(extra.is_migratable, Relaxed);
            if let Some((vault, (_, limits))) = holdings.vault.as_ref().zip(extra.sealed.as_ref()) {
                vault.set_limits(*limits);
            }
            *self.extra.lock() = extra.clone();
        }
        *settings = new;
    }

    /// Its swap's, and its cache's.
    pub(super) fn stores(&self) -> impl Iterator<Item = &Store> {
        let cache = self.device.cache.as_ref().map(|cache| &cache.store);
        std::iter::once(&*self.device.store).chain(cache)
    }

    pub(crate) fn extra(&self) -> ExtraSettings {
        self.extra.lock().clone()
    }

    /// Finishes the requests under way and hangs up. The pages and the balloon stay.
    pub(super) fn stop(&self) {
        *self.balloon.lock() = None;
        let server = self.server.lock().take();
        drop(server);
        self.device.cache.as_ref().inspect(|cache| cache.close());
        log::info!(
            "{}: stopped; the pages stay in {}, and hold {} MiB of RAM",
            self.name(),
            self.settings().store.state_dir.display(),
            self.device.store.stats().pool_bytes.0 >> 20
        );
    }
}
