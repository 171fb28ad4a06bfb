//! A disk under the spill that is slow, stuck or broken on demand.
//!
//! `faulty_disk.c` is preloaded into the daemon and obeys a shared control file.

use std::fs::{self, File};
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::io::Errno;
use vm_memory::{FileOffset, MmapRegion, VolatileMemory};

use super::process::Daemon;
use crate::host::command::isolated;
use crate::host::wait;

/// `pread64` or `pwrite64`, on the spill only.
#[derive(Clone, Copy, Debug)]
pub enum Call {
    Read,
    Write,
}

/// The words of `struct fault`, which the control file has once for each call.
enum Field {
    Hold,
    DelayMicros,
    Error,
    Held,
}

const FAULT_BYTES: usize = 4 * size_of::<u32>();
const CONTROL_BYTES: usize = 2 * FAULT_BYTES;

pub struct FaultyDisk {
    control: MmapRegion,
}

impl FaultyDisk {
    /// Takes effect when `daemon` next starts. The disk is healthy at first.
    pub fn install(daemon: &mut Daemon) -> Result<Self> {
        Self::install_under(daemon, &daemon.spill.clone())
    }

    /// The same, for one `spill` of several.
    pub fn install_under(daemon: &mut Daemon, spill: &Path) -> Result<Self> {
        // Folders in RAM are often mounted `noexec`.
        let source = daemon.disk.path().join("faulty_disk.c");
        let library = source.with_extension("so");
        fs::write(&source, include_str!("faulty_disk.c"))?;
        let cc = isolated("cc")?
            .args(["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-o"])
            .args([&library, &source])
            .arg("-ldl")
            .output()
            .context("running cc")?;
        let complaints = String::from_utf8_lossy(&cc.stderr);
        ensure!(cc.status.success(), "cc failed: {complaints}");

        let path = daemon.ram.path().join("faulty_disk");
        let file = File::create_new(&path)?;
        file.set_len(CONTROL_BYTES as u64)?;
        let control = MmapRegion::from_file(FileOffset::new(file, 0), CONTROL_BYTES)?;
        daemon.env.extend([
            ("LD_PRELOAD".into(), library.into()),
            ("FAULTY_DISK_CONTROL".into(), path.into()),
            ("FAULTY_DISK_SPILL".into(), spill.into()),
        ]);
        Ok(Self { control })
    }

    fn word(&self, call: Call, field: Field) -> &AtomicU32 {
        let offset = call as usize * FAULT_BYTES + field as usize * size_of::<u32>();
        let word = self.control.get_atomic_ref(offset);
        word.expect("the word is in the control file")
    }

    fn set(&self, call: Call, field: Field, value: u32) {
        self.word(call, field).store(value, Ordering::SeqCst);
    }

    /// Stops the next `count` calls before they reach the file, until released
    /// or healed. Calls that come at the same moment may be stopped as well.
    pub fn hold(&self, call: Call, count: u32) {
        self.set(call, Field::Hold, count);
    }

    /// Lets held calls go on to any other fault.
    pub fn release(&self, call: Call) {
        self.set(call, Field::Hold, 0);
    }

    pub fn delay(&self, call: Call, delay: Duration) {
        let micros = delay.as_micros().try_into().unwrap_or(u32::MAX);
        self.set(call, Field::DelayMicros, micros);
    }

    pub fn fail(&self, call: Call, errno: Errno) {
        self.set(call, Field::Error, errno.raw_os_error().unsigned_abs());
    }

    /// Ends every fault of `call`, and lets held calls go on.
    pub fn heal(&self, call: Call) {
        for field in [Field::Error, Field::DelayMicros, Field::Hold] {
            self.set(call, field, 0);
        }
    }

    /// The calls being held now.
    pub fn held(&self, call: Call) -> u32 {
        self.word(call, Field::Held).load(Ordering::SeqCst)
    }

    pub fn wait_until_held(&self, call: Call, count: u32) -> Result<()> {
        let what = format!("{count} of {call:?} on the spill at once");
        wait::until(&what, 60, || self.held(call) >= count)
    }
}
