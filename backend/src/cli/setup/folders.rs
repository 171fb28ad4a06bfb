//! The folders that the settings need: making them, and keeping the sandbox open to them.

use std::path::{Path, PathBuf};

use super::{Setup, paths};
use crate::control::{Failure, Monitor, SealedPath, VmSettings};
use crate::sys::safe_paths;
use crate::sys::sandbox::Needs;

/// Makes the default folder for spills if it is needed, and those that a config file names.
pub fn create(setup: &Setup) -> Result<(), Failure> {
    if let Ok(dir) = paths::spill_root() {
        let is_used = setup
            .settings
            .vms
            .iter()
            .flat_map(files)
            .any(|path| path.parent() == Some(&dir));
        // A VM that is added later may need it, and the sandbox allows only what exists.
        let may_be_used = setup
            .folders
            .as_ref()
            .is_some_and(|folders| folders.spill_dir.is_none());
        if (is_used || may_be_used)
            && let Err(error) = safe_paths::create_dir(&dir)
            && is_used
        {
            return Err(format!("cannot create {} for the spill: {error}", dir.display()).into());
        }
    }
    let Some(folders) = &setup.folders else {
        return Ok(());
    };
    let state = setup.state_root();
    // QEMU may run as another user, and must get to its socket.
    for (dir, mode) in [
        (folders.socket_dir.as_ref(), 0o755),
        (Some(&state), 0o700),
        (folders.spill_dir.as_ref(), 0o700),
    ] {
        if let Some(dir) = dir {
            safe_paths::create_dir_with(dir, mode)
                .map_err(|error| format!("cannot create {}: {error}", dir.display()))?;
        }
    }
    Ok(())
}

/// What the sandbox must allow, for these VMs and for those that are added to `config` later.
pub fn needs(setup: &Setup, config: Option<&Path>) -> Needs {
    let vms = &setup.settings.vms;
    let mut socket_dirs: Vec<PathBuf> = vms
        .iter()
        .flat_map(sockets)
        .map(|path| paths::folder_of(path))
        .collect();
    let reloads = config.zip(setup.folders.as_ref()).map(|(config, folders)| {
        socket_dirs.extend(folders.socket_dir.clone());
        let mut writable = vec![setup.state_root()];
        writable.extend(
            folders
                .spill_dir
                .clone()
                .or_else(|| paths::spill_root().ok()),
        );
        writable.extend(vms.iter().flat_map(files).cloned());
        writable.extend(sealed(setup).map(|sealed| sealed.path().clone()));
        // Editors replace a file, and a rule would stay with the old one.
        let real = config.canonicalize().unwrap_or_default();
        let readable = [
            paths::folder_of(config),
            paths::folder_of(&real),
            "/etc/group".into(),
            "/etc/nsswitch.conf".into(),
        ];
        (readable.into(), writable)
    });
    Needs {
        socket_dirs,
        connects: vms
            .iter()
            .any(|vm| matches!(vm.monitor, Some(Monitor::Connect(_)))),
        reloads,
        ..Needs::default()
    }
}

/// A path of these settings that the sandbox would refuse.
pub fn outside<'a>(setup: &'a Setup, needs: &Needs) -> Option<&'a PathBuf> {
    let (_, writable) = needs.reloads.as_ref()?;
    let is_outside = |path: &Path, dirs: &[PathBuf]| !dirs.iter().any(|dir| path.starts_with(dir));
    let own = setup.settings.vms.iter().find_map(|vm| {
        let socket = sockets(vm).find(|path| is_outside(path, &needs.socket_dirs));
        socket.or_else(|| files(vm).find(|path| is_outside(path, writable)))
    });
    own.or(sealed(setup).find_map(|sealed| match sealed {
        SealedPath::Given(path) => Some(path).filter(|path| is_outside(path, writable)),
        SealedPath::Default(_) => None,
    }))
}

fn sealed(setup: &Setup) -> impl Iterator<Item = &SealedPath> {
    (setup.extras.vms.values()).filter_map(|extra| Some(&extra.sealed.as_ref()?.0))
}

/// The sockets that the daemon makes for a VM.
fn sockets(vm: &VmSettings) -> impl Iterator<Item = &PathBuf> {
    let monitor = match &vm.monitor {
        Some(Monitor::Listen(path)) => Some(path),
        _ => None,
    };
    std::iter::once(&vm.socket).chain(monitor)
}

fn files(vm: &VmSettings) -> impl Iterator<Item = &PathBuf> {
    std::iter::once(&vm.store.state_dir).chain(vm.store.spill.as_ref().map(|spill| &spill.path))
}
