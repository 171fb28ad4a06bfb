//! One VM's device, from its socket being bound to its being stopped.

use std::path::PathBuf;
use std::sync::Arc;

use super::decision::Decision;
use super::failure::Failure;
use super::qemu::{Balloon, Endpoint};
use super::settings::VmSettings;
use super::sizer::{Outlook, Sizer};
use crate::device::{Device, Server, Socket};
use crate::store::{ByteCount, Store};
use crate::sys::sync::Mutex;

/// Its sockets exist, and go again if it is dropped.
pub struct Bound {
    settings: VmSettings,
    socket: Socket,
    endpoint: Option<Endpoint>,
}

/// Its files are open too, and no thread has been started.
pub struct Opened {
    bound: Bound,
    store: Store,
    sizer: Sizer,
}

pub struct Vm {
    pub device: Arc<Device>,
    pub(super) settings: Mutex<VmSettings>,
    pub(super) sizer: Mutex<Sizer>,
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

    /// A pool that has to `share` starts with what it holds, until it is given more.
    pub fn open(self, shares: bool) -> Result<Opened, Failure> {
        let store = Store::open(&self.settings.store)?;
        if shares || self.settings.limits.budget.is_some() {
            let held = ByteCount::of_zones(store.stats().zones * 17 / 16 + 3);
            store.set_pool_max(
                held.max(self.settings.assured())
                    .min(self.settings.limits.pool_max),
                true,
            );
        }
        let sizer = Sizer::new(store.time_disk().unwrap_or_default());
        Ok(Opened {
            bound: self,
            store,
            sizer,
        })
    }
}

impl Opened {
    pub fn start(self) -> Result<Vm, Failure> {
        let Self {
            bound,
            mut store,
            mut sizer,
        } = self;
        store.start()?;
        let device = Arc::new(Device::new(store, bound.settings.device));
        let server = Server::start(Arc::clone(&device), bound.socket)?;
        sizer.balloon = bound
            .endpoint
            .map(|endpoint| Balloon::start(bound.settings.name(), endpoint));
        Ok(Vm {
            device,
            settings: Mutex::new(bound.settings),
            sizer: Mutex::new(sizer),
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
        self.sizer.lock().decision.clone()
    }

    pub fn outlook(&self) -> Outlook {
        self.sizer.lock().outlook(self.device.store.capacity())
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
    }

    /// `endpoint` is for the new monitor, if that differs.
    pub(super) fn retune(&self, new: VmSettings, endpoint: Option<Endpoint>) {
        let mut sizer = self.sizer.lock();
        let mut settings = self.settings.lock();
        if settings.monitor != new.monitor {
            let balloon = endpoint.map(|endpoint| Balloon::start(self.name(), endpoint));
            let old = std::mem::replace(&mut sizer.balloon, balloon);
            if let Some(old) = old.filter(|_| new.limits.budget.is_none()) {
                old.retire();
            }
        }
        self.device.store.set_recompression(new.store.recompression);
        sizer.wake();
        *settings = new;
    }

    /// Finishes the requests under way and hangs up. The pages and the balloon stay.
    pub(super) fn stop(&self) {
        self.sizer.lock().balloon = None;
        let server = self.server.lock().take();
        drop(server);
        log::info!(
            "{}: stopped; the pages stay in {}, and hold {} MiB of RAM",
            self.name(),
            self.settings().store.state_dir.display(),
            self.device.store.stats().pool_bytes.0 >> 20
        );
    }
}
