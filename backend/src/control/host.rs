//! The set of VMs, and changing it to match new settings.

use std::panic::AssertUnwindSafe;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::failure::Failure;
use super::leftovers::Leftovers;
use super::qemu::Endpoint;
use super::settings::{Extras, HostExtras, Links, Settings, VmSettings};
use super::vm::{self, Bound, Opened, Vm};
use crate::peer::Holdings;
use crate::sizing::{HostLimits, Policy, TotalPlan};
use crate::store::{ByteCount, Store};
use crate::sys::sync::Mutex;

/// The host's memory, as of the governor's last step.
#[derive(Clone, Copy, Debug, Default)]
pub struct Standing {
    /// Available over the reserve.
    pub spare_bytes: f64,
    /// A pool is being held back for want of it.
    pub is_short: bool,
}

pub struct Host {
    limits: Mutex<HostLimits>,
    extras: Mutex<HostExtras>,
    /// The TLS settings in it never change, but would cost this type two traits that it was released with.
    pub(super) links: AssertUnwindSafe<Links>,
    pub(super) leftovers: Mutex<Leftovers>,
    /// As of the last step.
    pub(super) total: Mutex<Option<TotalPlan>>,
    /// By name.
    vms: Mutex<Vec<Arc<Vm>>>,
    pub(super) policy: Arc<Mutex<Policy>>,
    standing: Mutex<Standing>,
    /// Held while the VMs are being changed.
    changing: Mutex<()>,
    /// The file that the settings are from.
    pub config: Option<String>,
    /// The last reload was refused.
    pub is_stale: AtomicBool,
}

/// A change for which all that can be refused has been done. Dropping it changes nothing.
pub struct Prepared {
    limits: HostLimits,
    extras: Extras,
    added: Vec<Opened>,
    kept: Vec<(Arc<Vm>, VmSettings, Option<Endpoint>)>,
}

impl Host {
    pub fn new(limits: HostLimits, config: Option<String>) -> Self {
        Self {
            changing: Mutex::default(),
            config,
            limits: Mutex::new(limits),
            extras: Mutex::default(),
            links: AssertUnwindSafe::default(),
            leftovers: Mutex::default(),
            total: Mutex::default(),
            vms: Mutex::default(),
            policy: Arc::default(),
            standing: Mutex::default(),
            is_stale: AtomicBool::new(false),
        }
    }

    pub(crate) fn with(self, links: Links) -> Self {
        let links = AssertUnwindSafe(links);
        Self { links, ..self }
    }

    pub fn limits(&self) -> HostLimits {
        *self.limits.lock()
    }

    pub(super) fn extras(&self) -> HostExtras {
        self.extras.lock().clone()
    }

    pub(super) fn total_budget(&self) -> Option<ByteCount> {
        self.extras.lock().total_budget
    }

    pub fn vms(&self) -> Vec<Arc<Vm>> {
        self.vms.lock().clone()
    }

    pub(super) fn vm(&self, name: &str) -> Result<Arc<Vm>, Failure> {
        let vm = self.vms.lock().iter().find(|vm| vm.name() == name).cloned();
        Ok(vm.ok_or(format!("there is no VM named {name:?}"))?)
    }

    pub(crate) fn holdings(&self, name: &str) -> Option<Arc<Holdings>> {
        self.vm(name).ok().map(|vm| Arc::clone(&vm.device.holdings))
    }

    pub(super) fn stores_are_asleep(&self) -> bool {
        (self.vms.lock().iter().flat_map(|vm| vm.stores())).all(Store::is_asleep)
    }

    pub fn settings(&self) -> Settings {
        Settings {
            host: self.limits(),
            vms: self.vms().iter().map(|vm| vm.settings()).collect(),
        }
    }

    /// Takes on the settings that `read` gives, or changes nothing. It may wait for a disk.
    pub fn change(&self, read: impl FnOnce() -> Result<Settings, Failure>) -> Result<(), Failure> {
        self.change_with_extras(|| Ok((read()?, Extras::default())))
    }

    pub(crate) fn change_with_extras(
        &self,
        read: impl FnOnce() -> Result<(Settings, Extras), Failure>,
    ) -> Result<(), Failure> {
        let _one_at_a_time = self.changing.lock();
        let (settings, extras) = read()?;
        let added = self.commit(self.prepare_with(settings, extras)?)?;
        added.iter().for_each(|vm| vm.announce());
        Ok(())
    }

    pub fn standing(&self) -> Standing {
        *self.standing.lock()
    }

    pub(super) fn set_standing(&self, standing: Standing) {
        let before = std::mem::replace(&mut *self.standing.lock(), standing);
        if standing.is_short && !before.is_short {
            log::warn!("the host is short of memory, so pools give way to their spills");
        }
    }

    /// Opens all that `settings` needs, and starts no thread. It may wait for a disk.
    pub fn prepare(&self, settings: Settings) -> Result<Prepared, Failure> {
        self.prepare_with(settings, Extras::default())
    }

    pub(crate) fn prepare_with(
        &self,
        settings: Settings,
        extras: Extras,
    ) -> Result<Prepared, Failure> {
        let is_many = self.config.is_some();
        let of = |name: &str, error: Failure| match is_many {
            true => format!("{name}: {error}").into(),
            false => error,
        };
        for vm in &settings.vms {
            vm.check().map_err(|cause| of(vm.name(), cause.into()))?;
        }
        settings.host.check(&settings.vms)?;
        let running = self.vms();
        // Sockets come first, being cheapest to undo, so that an error leaves little behind.
        let (mut bound, mut kept) = (Vec::new(), Vec::new());
        for new in settings.vms {
            let name = new.name().to_owned();
            let Some(vm) = running.iter().find(|vm| vm.name() == name) else {
                bound.push(Bound::new(new).map_err(|error| of(&name, error))?);
                continue;
            };
            let mut old = vm.settings();
            old.store.capacity = Some(vm.device.store.capacity());
            vm.size_for(new.store.capacity)
                .and_then(|size| {
                    let mut sized = new.clone();
                    sized.store.capacity = Some(size);
                    old.check_change(&sized)
                })
                .and_then(|()| {
                    (extras.vms.get(&name)).map_or(Ok(()), |new| vm.extra().check_change(new))
                })
                .map_err(|cause| of(&name, cause.into()))?;
            let endpoint = match old.monitor == new.monitor {
                true => None,
                false => vm::endpoint(&new).map_err(|error| of(&name, error))?,
            };
            kept.push((Arc::clone(vm), new, endpoint));
        }
        // What destroys something comes last.
        bound.sort_by_key(Bound::overwrites);
        let (mut added, mut made) = (Vec::new(), Vec::new());
        for vm in bound {
            let name = vm.name().to_owned();
            made.extend(vm.new_state());
            match vm.open(&settings.host, extras.vms.get(&name), &self.links) {
                Ok(vm) => added.push(vm),
                Err(error) => {
                    // These hold no page, but would pin their sizes.
                    made.into_iter()
                        .for_each(|dir| drop(std::fs::remove_dir_all(dir)));
                    return Err(of(&name, error));
                }
            }
        }
        Ok(Prepared {
            limits: settings.host,
            extras,
            added,
            kept,
        })
    }

    /// Returns the VMs that it has started. It fails, and changes nothing, only if
    /// threads or descriptors have run out.
    pub fn commit(&self, change: Prepared) -> Result<Vec<Arc<Vm>>, Failure> {
        let added = change.added.into_iter().map(|vm| {
            vm.start(&self.policy, &change.extras, &self.links)
                .map(Arc::new)
        });
        let added = added.collect::<Result<Vec<_>, _>>()?;
        let mut vms = added.clone();
        for (vm, settings, endpoint) in change.kept {
            vm.retune(settings, &change.extras, endpoint);
            vms.push(vm);
        }
        vms.sort_by(|a, b| a.name().cmp(b.name()));
        *self.limits.lock() = change.limits;
        if let Some(extras) = change.extras.host {
            *self.extras.lock() = extras;
        }
        let mut removed = std::mem::replace(&mut *self.vms.lock(), vms.clone());
        removed.retain(|old| !vms.iter().any(|vm| Arc::ptr_eq(vm, old)));
        for vm in removed.iter().filter(|vm| vm.device.is_connected()) {
            log::warn!(
                "{}: removed while connected; if its guest swaps, it waits until the VM is added again",
                vm.name()
            );
        }
        stop_all(&removed);
        let dirs = removed
            .iter()
            .map(|vm| vm.settings().store.state_dir)
            .collect();
        close(removed);
        let known = self.leftovers.lock().clone();
        let leftovers = known.renewed(dirs, self.extras().state_folder.as_deref());
        *self.leftovers.lock() = leftovers;
        Ok(added)
    }

    /// What an operator must see to at once, a line for each thing.
    pub fn troubles(&self) -> Vec<String> {
        let of = |vm: &Arc<Vm>| {
            let store = &vm.device.store;
            let troubles = [
                (store.is_lost(), "its store was lost"),
                (store.spill_is_failing(), "its spill is full or failing"),
                (
                    vm.device.holdings.progress.is_waiting.load(Relaxed),
                    "its guest waits for its pages",
                ),
            ];
            troubles.map(|(is_so, words)| is_so.then(|| format!("{:?}: {words}", vm.name())))
        };
        self.vms().iter().flat_map(of).flatten().collect()
    }

    /// Stops serving, for a process that is about to exit.
    pub fn stop(&self) {
        let vms = self.vms();
        stop_all(&vms);
        // The state is whole at every instant, so there is no need to wait for a slow disk.
        std::mem::forget(vms);
    }
}

/// Side by side, since each may wait seconds for its requests.
fn stop_all(vms: &[Arc<Vm>]) {
    std::thread::scope(|scope| {
        for vm in vms {
            if std::thread::Builder::new()
                .spawn_scoped(scope, || vm.stop())
                .is_err()
            {
                vm.stop();
            }
        }
    });
}

/// Lets go of their files. A disk that hangs holds up only a thread of its own.
fn close(vms: Vec<Arc<Vm>>) {
    let (closed, wait) = mpsc::channel::<()>();
    for vm in vms {
        let closed = closed.clone();
        // Without a thread, it is dropped here.
        let _ = std::thread::Builder::new().spawn(move || {
            // The last holder waits for the store's threads, and must not be the governor. Nor may
            // it be a queue thread that is still ending, which would keep the files locked.
            let store = Arc::clone(&vm.device.store);
            drop_last(vm);
            drop_last(store);
            drop(closed);
        });
    }
    drop(closed);
    let _ = wait.recv_timeout(Duration::from_secs(5));
}

fn drop_last<T>(shared: Arc<T>) {
    while Arc::strong_count(&shared) > 1 {
        std::thread::sleep(Duration::from_millis(1));
    }
}
