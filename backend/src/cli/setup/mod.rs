//! Turning flags, or a config file, into checked settings.

mod config;
pub mod folders;
pub mod keys;
pub mod paths;
pub mod reloader;

use std::path::PathBuf;
use std::time::Duration;

use self::config::Folders;
use super::args::{DaemonArgs, ServeArgs, VmArgs};
use crate::control::cache::CacheSettings;
use crate::control::{
    ExtraSettings, Extras, Failure, HostExtras, HostLimits, Monitor, Reserve, SealedPath, Settings,
    VmLimits, VmSettings, socket,
};
use crate::device;
use crate::store::{self, MAX_TIER_SIZE, Recompression, SpillOptions, vault};

const DEFAULT_RESERVE: Reserve = Reserve::Share(0.05);

pub struct Setup {
    pub settings: Settings,
    pub extras: Extras,
    pub daemon: DaemonArgs,
    /// `None` without a config file.
    pub folders: Option<Folders>,
}

impl Setup {
    /// Makes no file or folder.
    pub fn read(args: &ServeArgs, cores: usize) -> Result<Self, Failure> {
        let Some(path) = &args.config else {
            let vm = vm_settings(&args.vm, &Folders::default(), cores, args.grow)?;
            return Ok(Self::new(args.daemon.clone(), None, vec![vm], None));
        };
        let file = config::read(path)?;
        let vms = file.vms.iter().map(|(line, vm)| {
            let checked = vm_settings(vm, &file.folders, cores, true)
                .and_then(|vm| Ok(vm.0.check().map(|()| vm)?));
            checked.map_err(|cause| format!("{}:{line}: {cause}", path.display()))
        });
        let vms = vms.collect::<Result<_, _>>()?;
        let daemon = DaemonArgs {
            metrics: args.daemon.metrics.or(file.daemon.metrics),
            control: args.daemon.control.clone().or(file.daemon.control),
            host_reserve: args.daemon.host_reserve.or(file.daemon.host_reserve),
            peer_listen: args.daemon.peer_listen.or(file.daemon.peer_listen),
            peer: [&args.daemon.peer[..], &file.daemon.peer].concat(),
            peer_key: args.daemon.peer_key.clone().or(file.daemon.peer_key),
            seal_key: args.daemon.seal_key.clone().or(file.daemon.seal_key),
            no_sandbox: args.daemon.no_sandbox || file.daemon.no_sandbox,
        };
        let host = HostExtras {
            total_budget: file.total_budget,
            state_folder: file.folders.state_dir.clone(),
        };
        let mut setup = Self::new(daemon, file.budget, vms, Some(file.folders));
        setup.extras.host = Some(host);
        Ok(setup)
    }

    fn new(
        daemon: DaemonArgs,
        budget: Option<store::ByteCount>,
        vms: Vec<(VmSettings, ExtraSettings)>,
        folders: Option<Folders>,
    ) -> Self {
        let reserve = daemon.host_reserve.unwrap_or(DEFAULT_RESERVE);
        let named = vms
            .iter()
            .map(|(vm, extra)| (vm.name().to_owned(), extra.clone()));
        Self {
            extras: Extras {
                host: None,
                vms: named.collect(),
            },
            settings: Settings {
                host: HostLimits { budget, reserve },
                vms: vms.into_iter().map(|vm| vm.0).collect(),
            },
            daemon,
            folders,
        }
    }

    /// Where the control socket goes, and where the other commands look, if nothing says.
    pub fn default_control(&self, args: &ServeArgs) -> PathBuf {
        let mut path = match (
            &args.config,
            self.folders
                .as_ref()
                .and_then(|folders| folders.socket_dir.as_ref()),
        ) {
            (Some(config), Some(dir)) => dir.join(paths::file_name(&paths::vm_name(config))),
            (Some(config), None) => self.state_root().join(paths::unique_name(config)),
            (None, _) => self.settings.vms[0].socket.clone(),
        }
        .into_os_string();
        path.push(socket::SUFFIX);
        path.into()
    }

    fn state_root(&self) -> PathBuf {
        let named = self
            .folders
            .as_ref()
            .and_then(|folders| folders.state_dir.clone());
        named.unwrap_or_else(paths::state_root)
    }
}

fn vm_settings(
    args: &VmArgs,
    folders: &Folders,
    cores: usize,
    may_grow: bool,
) -> Result<(VmSettings, ExtraSettings), Failure> {
    let within = |dir: &Option<PathBuf>, suffix: &str| {
        Some(
            dir.as_ref()?
                .join(paths::file_name(args.name.as_ref()?) + suffix),
        )
    };
    let socket = args
        .socket_path
        .clone()
        .or_else(|| within(&folders.socket_dir, ".sock"));
    // Other commands are told these paths, and run in other folders.
    let absolute = |path: PathBuf| std::path::absolute(&path).unwrap_or(path);
    let socket = absolute(socket.ok_or("this VM has no socket-path, and the file no socket-dir")?);
    let spill = || -> Result<SpillOptions, Failure> {
        Ok(SpillOptions {
            path: match args
                .spill
                .clone()
                .or_else(|| within(&folders.spill_dir, ".spill"))
            {
                Some(path) => absolute(path),
                None => paths::spill_root()?.join(paths::unique_name(&socket) + ".spill"),
            },
            max: args.spill_max.unwrap_or(MAX_TIER_SIZE),
            overwrite: args.spill_overwrite,
        })
    };
    let settings = VmSettings {
        store: store::Options {
            name: args.name.clone().unwrap_or_else(|| paths::vm_name(&socket)),
            state_dir: (args
                .state_dir
                .clone()
                .map(absolute)
                .or_else(|| within(&folders.state_dir, "")))
            .unwrap_or_else(|| paths::state_root().join(paths::unique_name(&socket))),
            capacity: args.size,
            pool_max: args.pool_max,
            codec: args.codec,
            recompression: Recompression {
                after: args.recompress_after.0,
                cpu: args.recompress_cpu,
            },
            spill: (!args.no_spill).then(spill).transpose()?,
        },
        device: device::Options {
            threads: args.threads.map_or(cores.min(8), usize::from),
            poll_max: args.poll_max,
            retain: args.retain,
        },
        monitor: (args.qmp.clone().map(absolute).map(Monitor::Connect)).or(args
            .qmp_listen
            .clone()
            .map(absolute)
            .map(Monitor::Listen)),
        limits: VmLimits {
            pool_min: args.pool_min,
            pool_max: args.pool_max,
            budget: args.budget,
            guest_min: args.guest_min,
        },
        socket_group: args.socket_group,
        socket,
    };
    let extra = ExtraSettings {
        deep_after: args.deep_after.0,
        slowdown: args.slowdown.0,
        is_migratable: args.migratable,
        may_grow,
        cache: (args.cache_size.filter(|size| size.0 > 0)).map(|size| CacheSettings {
            size,
            max: args.cache_max,
        }),
        sealed: Some((
            match args.sealed.clone() {
                Some(path) => SealedPath::Given(absolute(path)),
                None => SealedPath::Default(paths::sealed(&settings.store)),
            },
            vault::Limits {
                keep: args.keep_sealed.0.unwrap_or(Duration::MAX),
                max: args.sealed_max,
            },
        )),
    };
    extra.check(&settings)?;
    Ok((settings, extra))
}
