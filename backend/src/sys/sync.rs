//! Locks and wake-ups. A panic ends the process, so poisoning carries no news.
//!
//! In the race tests, each lock is a point at which another thread may be run.

use std::sync::{self as imp, OnceLock, PoisonError};
use std::time::Duration;

pub use imp::{MutexGuard, RwLockReadGuard, RwLockWriteGuard};

#[derive(Default)]
pub struct Mutex<T>(imp::Mutex<T>);

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(imp::Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        #[cfg(test)]
        if let Some(guard) = super::interleave::acquire(|| self.0.try_lock().ok()) {
            return guard;
        }
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Aligned so that neighbours in an array share no cache line.
#[derive(Default)]
#[repr(align(64))]
pub struct RwLock<T>(imp::RwLock<T>);

impl<T> RwLock<T> {
    pub fn new(value: T) -> Self {
        Self(imp::RwLock::new(value))
    }

    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        #[cfg(test)]
        if let Some(guard) = super::interleave::acquire(|| self.0.try_read().ok()) {
            return guard;
        }
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        #[cfg(test)]
        if let Some(guard) = super::interleave::acquire(|| self.0.try_write().ok()) {
            return guard;
        }
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Default)]
pub struct Condvar(imp::Condvar);

impl Condvar {
    pub fn notify_one(&self) {
        self.0.notify_one();
    }

    pub fn notify_all(&self) {
        self.0.notify_all();
    }

    /// It may return early.
    pub fn wait<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
        timeout: Option<Duration>,
    ) -> MutexGuard<'a, T> {
        let result = self.0.wait_timeout(guard, timeout.unwrap_or(Duration::MAX));
        result.unwrap_or_else(PoisonError::into_inner).0
    }

    pub fn wait_while<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
        timeout: Duration,
        condition: impl FnMut(&mut T) -> bool,
    ) -> MutexGuard<'a, T> {
        let result = self.0.wait_timeout_while(guard, timeout, condition);
        result.unwrap_or_else(PoisonError::into_inner).0
    }
}

/// Wakes one background worker, once that has been started.
#[derive(Default)]
pub struct Bell(OnceLock<Box<dyn Fn() + Send + Sync>>);

impl Bell {
    /// Only the first call counts.
    pub fn connect(&self, wake: impl Fn() + Send + Sync + 'static) {
        self.0.get_or_init(|| Box::new(wake));
    }

    pub fn ring(&self) {
        if let Some(wake) = self.0.get() {
            wake();
        }
    }
}
