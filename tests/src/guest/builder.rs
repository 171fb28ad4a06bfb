//! What a guest is made of, and the QEMU command line for it.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use super::accel::Accel;
use super::driver;
use super::initramfs::Initramfs;
use super::kernel::Kernel;
use super::qemu::Qemu;
use super::running::Guest;
use crate::host::built;
use crate::host::cache;
use crate::host::command::{isolated, run};

/// The timer check fails spuriously on a busy host. The rest only slows an emulated boot.
const KERNEL_ARGS: &str = "loglevel=7 no_timer_check cryptomgr.notests \
    initcall_blacklist=jent_mod_init,trace_eval_init";

/// Hardening and accounting that no test looks at, and that take a tenth of an emulated guest's time.
/// With random addresses, QEMU would also translate a program anew each time that it starts.
/// `init_on_alloc` must stay on, or QEMU can run its old translation of a page that the daemon has refilled.
const LEAN_KERNEL_ARGS: &str = "norandmaps mitigations=off randomize_kstack_offset=off \
    psi=0 audit=0 nowatchdog preempt=none tsc=reliable";

/// By default: the oldest kernel, 128 MiB, one vCPU, our guest programs, and no disk.
#[derive(Clone, Debug)]
pub struct Builder {
    kernel: Option<Kernel>,
    accel: Option<Accel>,
    /// The name that QEMU has in the cache.
    emulator: &'static str,
    ram_mib: u64,
    odd_kib: u64,
    /// `None` leaves RAM to the other arguments.
    ram_backend: Option<String>,
    /// The folder of a whole system to boot.
    system: Option<PathBuf>,
    vcpus: usize,
    parallel: bool,
    lean: bool,
    socket: Option<PathBuf>,
    qemu_args: Vec<String>,
    kernel_args: String,
    modules: Vec<String>,
    with_module: bool,
    with_cache: bool,
    programs: Vec<String>,
    files: Vec<(PathBuf, Vec<u8>)>,
    timeout: Duration,
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            kernel: None,
            accel: None,
            emulator: "qemu-system-x86_64",
            ram_mib: 128,
            odd_kib: 0,
            ram_backend: Some("memory-backend-memfd,share=on".into()),
            system: None,
            vcpus: 1,
            parallel: false,
            lean: true,
            socket: None,
            qemu_args: Vec::new(),
            kernel_args: KERNEL_ARGS.into(),
            modules: vec!["virtio_pci".into(), "virtio_blk".into()],
            with_module: false,
            with_cache: false,
            programs: vec!["busybox".into(), "guest-load".into()],
            files: Vec::new(),
            timeout: Duration::from_secs(300),
        }
    }
}

impl Guest {
    pub fn builder() -> Builder {
        Builder::default()
    }
}

impl Accel {
    /// KVM if a guest really boots under it, and else emulation.
    pub fn detect() -> Result<Self> {
        Self::choose(|accel, timeout| {
            let trial = Builder::default().accel(accel).vcpus(2);
            let timeout = timeout.unwrap_or(trial.timeout);
            trial.timeout(timeout).boot().map(drop)
        })
    }
}

impl Builder {
    pub fn kernel(mut self, kernel: &Kernel) -> Self {
        self.kernel = Some(kernel.clone());
        self
    }

    pub fn accel(mut self, accel: Accel) -> Self {
        self.accel = Some(accel);
        self
    }

    /// The newest QEMU that Debian has, which `scripts/test` fetches.
    pub fn newest_qemu(mut self) -> Self {
        self.emulator = "qemu-newest";
        self
    }

    pub fn ram_mib(mut self, mib: u64) -> Self {
        self.ram_mib = mib;
        self
    }

    /// Before 9.0, QEMU misses writes of an emulated vCPU during a live migration, unless the
    /// size of RAM is no multiple of 256 KiB.
    pub fn fit_for_migration(mut self) -> Self {
        self.odd_kib = 8;
        self
    }

    /// The QEMU object behind guest RAM, without its `id` and `size`.
    pub fn ram_backend(mut self, object: &str) -> Self {
        self.ram_backend = Some(object.into());
        self
    }

    /// Takes the guest's RAM and its disk from what `pagepress attach` printed, as a shell would.
    pub fn attached_by(mut self, printed: &str) -> Result<Self> {
        let words = Command::new("sh")
            .args(["-c", &format!("printf '%s\\0' {printed}")])
            .output()?;
        self.ram_backend = None;
        Ok(self.qemu_args(
            &str::from_utf8(&words.stdout)?
                .split_terminator('\0')
                .collect::<Vec<_>>(),
        ))
    }

    /// Boots a system with systemd that `need_system` has made, in place of busybox. Changes
    /// last until QEMU exits. Programs and files are not put in it.
    pub fn system(mut self, name: &str) -> Result<Self> {
        let dir = cache::dir()?.join("systems").join(name);
        ensure!(
            dir.exists(),
            "{} is missing; scripts/test makes it",
            dir.display()
        );
        self.system = Some(dir);
        Ok(self.kernel_args("root=LABEL=root rw systemd.show_status=0"))
    }

    /// Adds a tar archive as the disk `/dev/disk/by-id/virtio-cargo`.
    pub fn carrying(self, archive: &Path) -> Self {
        let drive = format!(
            "if=none,id=cargo,format=raw,readonly=on,file={}",
            archive.display()
        );
        self.qemu_args(&[
            "-drive",
            &drive,
            "-device",
            "virtio-blk-pci,drive=cargo,serial=cargo",
        ])
    }

    /// The busybox guest's kernel and initramfs, for something else to boot.
    pub fn export(&self, dir: &Path) -> Result<()> {
        let kernel = self.chosen_kernel()?;
        std::fs::copy(kernel.dir.join("vmlinuz"), dir.join("vmlinuz"))?;
        self.initramfs(&kernel)?.write(&dir.join("initramfs"))
    }

    /// When emulated they take turns on one host thread. With a thread each, they spin for as
    /// long as a busy host keeps one of them waiting.
    pub fn vcpus(mut self, vcpus: usize) -> Self {
        self.vcpus = vcpus;
        self
    }

    /// vCPUs that run at the same instant even when emulated, for races and for benchmarks.
    pub fn parallel_vcpus(mut self, vcpus: usize) -> Self {
        self.parallel = true;
        self.vcpus(vcpus)
    }

    /// Keeps the kernel's hardening, accounting and preemption, for races and for benchmarks.
    pub fn stock_kernel_settings(mut self) -> Self {
        self.lean = false;
        self
    }

    /// Attaches the vhost-user-blk back end that listens on `socket`.
    pub fn socket(mut self, socket: &Path) -> Self {
        self.socket = Some(socket.into());
        self
    }

    /// Adds a balloon with its driver, and a monitor that listens on `qmp`.
    pub fn balloon(mut self, qmp: &Path) -> Self {
        self.modules.push("virtio_balloon".into());
        let monitor = format!("unix:{},server=on,wait=off", qmp.display());
        self.qemu_args(&[
            "-device",
            "virtio-balloon-pci,deflate-on-oom=on",
            "-qmp",
            &monitor,
        ])
    }

    /// Has the balloon give the host the guest's free memory too.
    pub fn free_page_reporting(self) -> Self {
        self.qemu_args(&["-global", "virtio-balloon-device.free-page-reporting=on"])
    }

    pub fn qemu_args(mut self, args: &[&str]) -> Self {
        self.qemu_args
            .extend(args.iter().map(|&arg| arg.to_owned()));
        self
    }

    pub fn kernel_args(mut self, args: &str) -> Self {
        self.kernel_args = format!("{} {args}", self.kernel_args);
        self
    }

    /// The kernel's own modules to load at boot, in order, in place of `virtio_pci` and
    /// `virtio_blk`. Those two and the balloon's are in the guest's `/modules` whether loaded or not.
    pub fn modules(mut self, names: &[&str]) -> Self {
        self.modules = names.iter().map(|&name| name.to_owned()).collect();
        self
    }

    /// Puts the guest driver in `/modules`, not loaded.
    pub fn with_module(mut self) -> Self {
        self.with_module = true;
        self
    }

    /// The same with the cache's module, and all that it needs. It must come after [`Self::modules`].
    pub fn with_cache(mut self) -> Self {
        self.with_cache = true;
        self.modules.push("dm-mod".into());
        self.with_module().program("dmsetup")
    }

    /// Puts a program from this workspace, the cache or `PATH` in the guest's `/bin`, with its libraries.
    pub fn program(mut self, name: &str) -> Self {
        self.programs.push(name.into());
        self
    }

    /// Puts an executable file in the guest.
    pub fn file(mut self, path: &str, contents: impl Into<Vec<u8>>) -> Self {
        self.files.push((path.into(), contents.into()));
        self
    }

    /// The limit on each boot and each command.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Starts the guest and waits until it takes commands.
    pub fn boot(&self) -> Result<Guest> {
        Guest::boot(self.launch()?, self.timeout)
    }

    /// Starts QEMU paused, for a guest that is not expected to come up.
    pub fn launch(&self) -> Result<Qemu> {
        let dir = TempDir::with_prefix("pagepress-guest-")?;
        let mut qemu = self.command(self.accel.map_or_else(Accel::detect, Ok)?)?;
        let (kernel_dir, initramfs) = if let Some(system) = &self.system {
            qemu.arg("-drive").arg(format!(
                "if=virtio,format=raw,snapshot=on,file={}/root.img",
                system.display()
            ));
            (system.clone(), system.join("initramfs"))
        } else {
            let (kernel, initramfs) = (self.chosen_kernel()?, dir.path().join("initramfs"));
            self.initramfs(&kernel)?.write(&initramfs)?;
            (kernel.dir, initramfs)
        };
        let (image, console) = match self.is_arm64() {
            true => ("vmlinuz", "ttyAMA0"),
            false => ("vmlinux", "ttyS0"),
        };
        qemu.arg("-kernel").arg(kernel_dir.join(image));
        qemu.arg("-initrd").arg(initramfs);
        let lean = if self.lean { LEAN_KERNEL_ARGS } else { "" };
        qemu.args([
            "-append",
            &format!("console={console} {} {lean}", self.kernel_args),
        ]);
        Qemu::spawn(qemu, dir)
    }

    /// Starts a QEMU that waits for this guest to be migrated to it.
    pub fn expect(&self) -> Result<Guest> {
        let builder = self.clone().qemu_args(&["-incoming", "defer"]);
        Guest::paused(builder.launch()?, self.timeout)
    }

    /// Starts QEMU paused and with nothing to boot, for its monitor and its devices alone.
    pub fn launch_empty(&self) -> Result<Qemu> {
        let qemu = self.command(Accel::Tcg)?;
        Qemu::spawn(qemu, TempDir::with_prefix("pagepress-guest-")?)
    }

    fn is_arm64(&self) -> bool {
        self.kernel.as_ref().is_some_and(Kernel::is_arm64)
    }

    fn chosen_kernel(&self) -> Result<Kernel> {
        self.kernel.clone().map_or_else(Kernel::oldest, Ok)
    }

    fn initramfs(&self, kernel: &Kernel) -> Result<Initramfs> {
        let mut root = Initramfs::default();
        root.file("/init", include_bytes!("init.sh").into());
        root.file("/shell.sh", include_bytes!("shell.sh").into());
        root.copy_into("/bin", &driver::source_dir().join("pagepress-guest"))?;
        if self.with_module {
            root.file("/modules/pagepress.ko", driver::module(kernel)?);
        }
        if self.with_cache {
            root.file("/modules/pagepress_cache.ko", driver::cache_module(kernel)?);
        }
        for name in &self.programs {
            match self.is_arm64() {
                true => root.arm64_program(name)?,
                false => root.program(
                    name,
                    &built::program(name).or_else(|_| cache::program(name))?,
                )?,
            }
        }
        for module in kernel
            .module_files(&["virtio_pci", "virtio_blk", "virtio_balloon"].map(String::from))?
        {
            root.copy_into("/modules", &module)?;
        }
        let mut load = String::new();
        for module in kernel.module_files(&self.modules)? {
            load += &format!("{}\n", root.copy_into("/modules", &module)?.display());
        }
        root.file("/modules/load", load.into());
        for (path, contents) in &self.files {
            root.file(path, contents.clone());
        }
        Ok(root)
    }

    /// The machine and its devices.
    fn command(&self, accel: Accel) -> Result<Command> {
        let ram = format!("{}K", (self.ram_mib << 10) + self.odd_kib);
        let mut qemu;
        if self.is_arm64() {
            qemu = cache::command("qemu-newest-aarch64")?;
            // It has 16 KiB pages, and nothing that is slow to emulate.
            qemu.args(["-machine", "virt", "-cpu", "neoverse-n1"]);
        } else {
            qemu = cache::command(self.emulator)?;
            qemu.args(["-machine", "q35,sata=off"]);
            qemu.args(accel.qemu_args(self.parallel));
        }
        qemu.args(["-nodefaults", "-no-user-config", "-display", "none"]);
        qemu.args(["-smp", &self.vcpus.to_string()]);
        if let Some(backend) = &self.ram_backend {
            qemu.args(["-m", &ram, "-machine", "memory-backend=ram"]);
            qemu.args(["-object", &format!("{backend},id=ram,size={ram}")]);
        }
        if let Some(socket) = &self.socket {
            let chardev = chardev(socket, qemu.get_program())?;
            qemu.args(["-chardev", &chardev]);
            qemu.args(["-device", "vhost-user-blk-pci,chardev=pagepress"]);
        }
        qemu.args(&self.qemu_args);
        Ok(qemu)
    }
}

/// As `pagepress attach` prints it, since the option to reconnect depends on QEMU's version.
fn chardev(socket: &Path, qemu: &OsStr) -> Result<String> {
    let mut attach = isolated(built::daemon()?)?;
    attach.args(["attach", "--json", "--memory", "1G"]);
    attach
        .arg("--socket-path")
        .arg(socket)
        .arg("--qemu")
        .arg(qemu);
    let words: Vec<String> = serde_json::from_value(run(&mut attach)?.json()?)?;
    let mut rest = words.into_iter().skip_while(|word| word != "-chardev");
    rest.nth(1).context("attach printed no -chardev")
}
