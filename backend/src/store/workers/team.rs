//! The threads that all stores of the process share for one kind of worker.
//!
//! One thread, the lookout, waits for the next step to be due. Before it takes that step
//! it gets another to look out, so a step that waits for its disk holds up nobody else.
//! Threads that are left over end.

use std::collections::BTreeMap;
use std::io;
use std::num::NonZero;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use super::rota::{Id, Rota};
use super::worker::{Next, Worker};
use crate::sys::sched::{self, Priority};
use crate::sys::sync::{Condvar, Mutex, MutexGuard};

/// How long a thread that is left over waits to be needed.
const LINGER: Duration = Duration::from_secs(1);

// Operators see these names, so they do not follow those of the types.
pub static CLEANERS: LazyLock<Team> = LazyLock::new(|| Team::new("keeper", usize::MAX));
pub static SPILLERS: LazyLock<Team> = LazyLock::new(|| Team::new("spiller", usize::MAX));
/// Packing takes a core and megabytes, so more at once would gain nothing.
pub static PACKERS: LazyLock<Team> = LazyLock::new(|| {
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    Team::new("packer", cores)
});

struct State {
    rota: Rota,
    /// A worker is away for its step.
    workers: BTreeMap<Id, Option<Box<dyn Worker>>>,
    stepping: usize,
    has_lookout: bool,
    /// When the lookout wakes by itself.
    alarm: Option<Instant>,
    /// Threads that are starting, or wait to become the lookout.
    spares: usize,
}

impl State {
    /// Whether the lookout would sleep past the next step.
    fn is_alarm_late(&self, now: Instant) -> bool {
        let next = self.rota.next_step(now);
        next.is_some_and(|next| self.alarm.is_none_or(|alarm| next < alarm))
    }
}

pub struct Team {
    name: &'static str,
    state: Mutex<State>,
    changed: Condvar,
    vacancy: Condvar,
    stepped: Condvar,
}

/// Dropping it waits for the worker's present step, and so for a disk write under way.
pub struct Membership {
    team: &'static Team,
    id: Id,
}

impl Team {
    fn new(name: &'static str, width: usize) -> Self {
        Self {
            name,
            state: Mutex::new(State {
                rota: Rota::new(width),
                workers: BTreeMap::new(),
                stepping: 0,
                has_lookout: false,
                alarm: None,
                spares: 0,
            }),
            changed: Condvar::default(),
            vacancy: Condvar::default(),
            stepped: Condvar::default(),
        }
    }

    pub fn join(&'static self, worker: impl Worker + 'static) -> io::Result<Membership> {
        let mut state = self.state.lock();
        let id = state.rota.add();
        worker.bell().connect(move || {
            let is_next = self.state.lock().rota.ring(id);
            if is_next {
                self.changed.notify_one();
            }
        });
        state.workers.insert(id, Some(Box::new(worker)));
        let membership = Membership { team: self, id };
        self.keep_watch(state).map(|()| membership)
    }

    /// Sees to it that a thread looks out for the workers that are not in a step.
    fn keep_watch(&'static self, mut state: MutexGuard<'_, State>) -> io::Result<()> {
        if state.has_lookout {
            if state.is_alarm_late(Instant::now()) {
                self.changed.notify_one();
            }
        } else if state.spares > 0 {
            self.vacancy.notify_one();
        } else if state.workers.len() > state.stepping {
            state.spares += 1;
            drop(state);
            let thread = std::thread::Builder::new().name(self.name.to_owned());
            let started = thread.spawn(|| self.work());
            started.inspect_err(|_| self.state.lock().spares -= 1)?;
        }
        Ok(())
    }

    fn work(&'static self) {
        sched::lower(Priority::Batch);
        let mut state = self.state.lock();
        state.spares -= 1;
        while let Some((mut locked, id)) = self.wait_for_step(state) {
            let worker = locked.workers.get_mut(&id).and_then(Option::take);
            locked.stepping += 1;
            // Without another thread, the others wait for the end of this step.
            let _ = self.keep_watch(locked);
            // A panic has been reported already, and ends the daemon.
            let (worker, next) = worker.map_or((None, Next::Sleep), |mut worker| {
                let next = catch_unwind(AssertUnwindSafe(|| worker.step()));
                (Some(worker), next.unwrap_or(Next::Sleep))
            });
            state = self.state.lock();
            state.stepping -= 1;
            state.workers.insert(id, worker);
            state.rota.end_step(id, next, Instant::now());
            self.stepped.notify_all();
        }
    }

    /// `None` if this thread is not needed.
    fn wait_for_step<'a>(
        &self,
        mut state: MutexGuard<'a, State>,
    ) -> Option<(MutexGuard<'a, State>, Id)> {
        loop {
            let now = Instant::now();
            if let Some(id) = state.rota.begin_step(now) {
                return Some((state, id));
            }
            if state.workers.is_empty() {
                return None;
            } else if !state.has_lookout {
                let next = state.rota.next_step(now);
                (state.has_lookout, state.alarm) = (true, next);
                state = self.changed.wait(state, next.map(|next| next - now));
                state.has_lookout = false;
                continue;
            } else if state.is_alarm_late(now) {
                self.changed.notify_one();
            }
            state.spares += 1;
            state = (self.vacancy).wait_while(state, LINGER, |state| state.has_lookout);
            state.spares -= 1;
            if state.has_lookout {
                return None;
            }
        }
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        let (team, id) = (self.team, self.id);
        let mut state = team.state.lock();
        state.rota.remove(id);
        // Its turn is free for another, and a lookout without workers ends.
        team.changed.notify_one();
        while state.workers.get(&id).is_some_and(Option::is_none) {
            state = team.stepped.wait(state, None);
        }
        let worker = state.workers.remove(&id);
        drop(state);
        team.changed.notify_one();
        drop(worker);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::mpsc::{Receiver, Sender, channel};

    use super::*;
    use crate::sys::sync::Bell;

    const HANG: Duration = Duration::from_secs(60);

    /// Each step says that it has begun, and ends as it is told.
    struct Puppet(Arc<Bell>, Sender<()>, Receiver<Next>);

    impl Worker for Puppet {
        fn step(&mut self) -> Next {
            let _ = self.1.send(());
            self.2.recv().unwrap_or(Next::Sleep)
        }

        fn bell(&self) -> &Bell {
            &self.0
        }
    }

    struct Strings {
        bell: Arc<Bell>,
        began: Receiver<()>,
        end: Sender<Next>,
        _membership: Membership,
    }

    fn puppet(team: &'static Team) -> Strings {
        let (bell, began, end) = (Arc::<Bell>::default(), channel(), channel());
        Strings {
            _membership: team.join(Puppet(bell.clone(), began.0, end.1)).unwrap(),
            bell,
            began: began.1,
            end: end.0,
        }
    }

    #[test]
    fn steps_that_hang_hold_up_no_other_worker() {
        let team = Box::leak(Box::new(Team::new("test", usize::MAX)));
        let hung = [(); 20].map(|()| puppet(team));
        (hung.iter()).for_each(|strings| strings.began.recv_timeout(HANG).unwrap());
        let other = puppet(team);
        for next in [
            Next::Continue,
            Next::Wait(Duration::from_millis(1)),
            Next::Sleep,
        ]
        .repeat(50)
        {
            other.began.recv_timeout(HANG).unwrap();
            other.end.send(next).unwrap();
            if matches!(next, Next::Sleep) {
                other.bell.ring();
            }
        }
    }
}
