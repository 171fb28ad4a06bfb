//! The choice between KVM and emulation.

use std::fs::{self, File};
use std::time::Duration;

use anyhow::Result;

use crate::host::cache;

/// Several times what a boot takes even when emulated.
const TRIAL_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Accel {
    Kvm,
    /// Emulation. Times measured under it must be labelled so.
    Tcg,
}

impl Accel {
    /// Asks `boot` to try a guest, within a time limit if given one: `/dev/kvm` can open and
    /// still hang a guest. The verdict is kept until the host reboots.
    pub(super) fn choose(boot: impl Fn(Self, Option<Duration>) -> Result<()>) -> Result<Self> {
        if File::options()
            .read(true)
            .write(true)
            .open("/dev/kvm")
            .is_err()
        {
            return Ok(Self::Tcg);
        }
        let one_trial = File::open(cache::dir()?)?;
        one_trial.lock()?;
        let path = cache::dir()?.join("accel");
        let boot_id = fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
        let verdict = |accel: Self| format!("{accel:?} {boot_id}");
        let kept = fs::read_to_string(&path).unwrap_or_default();
        if let Some(accel) = [Self::Kvm, Self::Tcg]
            .into_iter()
            .find(|&a| verdict(a) == kept)
        {
            return Ok(accel);
        }
        let accel = if boot(Self::Kvm, Some(TRIAL_TIMEOUT)).is_ok() {
            Self::Kvm
        } else {
            // KVM is only to blame if the same guest boots without it.
            boot(Self::Tcg, None)?;
            Self::Tcg
        };
        fs::write(path, verdict(accel))?;
        Ok(accel)
    }

    /// Emulated vCPUs share one thread unless they are to be `parallel`.
    pub(super) fn qemu_args(self, parallel: bool) -> [&'static str; 4] {
        // Without RDRAND, a guest spins to gather entropy. QEMU 7.2's CMPXCHG16B can leave
        // garbage in the flags, and an interrupt just then makes the guest panic.
        let emulated = "qemu64,rdrand=on,cx16=off";
        let (accel, cpu) = match self {
            Self::Kvm => ("kvm", "host"),
            Self::Tcg if parallel => ("tcg,tb-size=256,thread=multi", emulated),
            Self::Tcg => ("tcg,tb-size=256,thread=single", emulated),
        };
        ["-accel", accel, "-cpu", cpu]
    }
}
