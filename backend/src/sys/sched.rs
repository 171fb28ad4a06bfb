//! Keeping background work from taking CPU time that the guest could use.

use std::time::Duration;

/// A scheduling class. A thread cannot leave the idle one without privilege.
#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Priority {
    /// A fair share of the CPU, but waking does not push another thread off it.
    Batch,
    /// Only what no other thread wants.
    Idle,
}

/// Puts the calling thread in that class, where the kernel allows it.
pub fn lower(priority: Priority) {
    let policy = match priority {
        Priority::Batch => libc::SCHED_BATCH,
        Priority::Idle => libc::SCHED_IDLE,
    };
    let parameters = [0 as libc::c_int];
    // SAFETY: the kernel only reads its one-field `sched_param`, which this is.
    unsafe { libc::syscall(libc::SYS_sched_setscheduler, 0, policy, parameters.as_ptr()) };
}

/// What the calling thread has used since it started.
pub fn thread_cpu_time() -> Duration {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    time.try_into().unwrap_or_default()
}

/// Runs `work` on a thread of its own and waits for it. `None` if none can be started.
pub fn run<T: Send>(priority: Priority, work: impl FnOnce() -> T + Send) -> Option<T> {
    #[cfg(test)]
    if super::interleave::is_enabled() {
        return Some(work());
    }
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new()
            .name("press".to_owned())
            .spawn_scoped(scope, || {
                lower(priority);
                work()
            });
        thread.ok()?.join().ok()
    })
}
