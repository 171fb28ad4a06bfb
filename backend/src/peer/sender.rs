//! The source's side of a conversation.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::followers::Follower;
use super::holdings::Holdings;
use super::link::{Channel, GREETING, Interrupt, SILENCE, silent};
use super::message::{Message, Offer, Purpose};
use crate::store::lineage::{History, Proof};
use crate::store::transfer::Export;
use crate::store::vault::Found;

/// How often a copy that is level gets the guest's changes.
const PACE: Duration = Duration::from_millis(10);
const HEARTBEAT: Duration = Duration::from_millis(500);
/// A copy is level once a pass is this quick, or, on a link that cannot keep up, after so many.
const LEVEL_PASS: Duration = Duration::from_millis(100);
const MAX_PASSES: u32 = 5;
/// Generations that a peer may leave unanswered.
const MAX_UNANSWERED: usize = 64;

/// Serves one question of the peer at `address`.
pub fn answer(
    channel: &mut impl Channel,
    address: &str,
    interrupt: &Arc<Interrupt>,
    directory: impl Fn(&str) -> Option<Arc<Holdings>>,
) -> io::Result<()> {
    let hello = channel.expect(GREETING)?;
    let (purpose, name) = match Message::decode(&hello)? {
        Message::Hello(purpose, name) => (purpose, name),
        Message::Foreign(why) => {
            channel.send(&Message::Refused(why.clone()))?;
            return Err(io::Error::other(why));
        }
        other => return Err(other.unexpected()),
    };
    let Some(holdings) = directory(name) else {
        return channel.send(&Message::Absent);
    };
    let mut sender = Sender {
        channel,
        holdings: &holdings,
        address,
        interrupt,
    };
    match sender.serve(purpose) {
        // That is how a destination says that it has enough.
        Err(error) if is_hang_up(&error) => Ok(()),
        Err(error) => {
            // The link may be what has failed.
            let _ = channel.send(&Message::Refused(error.to_string()));
            Err(io::Error::other(format!("{name}: {error}")))
        }
        Ok(()) => Ok(()),
    }
}

fn is_hang_up(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), UnexpectedEof | BrokenPipe | ConnectionReset)
}

struct Sender<'a, C> {
    channel: &'a mut C,
    holdings: &'a Holdings,
    address: &'a str,
    interrupt: &'a Arc<Interrupt>,
}

/// What is known of a copy of the store.
struct Copy {
    wanted: Option<Proof>,
    /// What the peer was last told that it has, and at which pause.
    told: Option<(History, u64)>,
    /// The pauses of such messages that it has not answered.
    unanswered: VecDeque<u64>,
    heard_at: Instant,
}

impl<'a, C: Channel> Sender<'a, C> {
    fn serve(&mut self, mut purpose: Purpose) -> io::Result<()> {
        let (holdings, store) = (self.holdings, &self.holdings.store);
        // The flag may have been on when the guest left, but then only a whole mark will do.
        match &mut purpose {
            _ if holdings.is_migratable() => {}
            Purpose::Follow => return self.channel.send(&Message::Absent),
            Purpose::Fetch(proof) | Purpose::Arrived(proof) => proof.needs_all_words = true,
        }
        // Pages are sealed before they are wiped, so the store is looked at first.
        let history = store.lineage.history();
        match purpose {
            Purpose::Follow
                if store.tenancy().attached && !store.lineage.is_copy() && !history.has_left() =>
            {
                return self.send_store(None);
            }
            Purpose::Follow => {}
            Purpose::Fetch(proof) if history.is_proved_by(&proof) => {
                return self.send_store(Some(proof));
            }
            Purpose::Fetch(proof) => {
                if let Some(found) = holdings.find_sealed(&proof)? {
                    return self.send_image(found);
                }
            }
            Purpose::Arrived(proof) => holdings.let_go(&proof)?,
        }
        self.channel.send(&Message::Absent)
    }

    fn offer(&mut self, slots: u32, pages: u64) -> io::Result<Follower<'a>> {
        self.channel.send(&Message::Offer(Offer {
            slots: slots.into(),
            pages: pages.into(),
            is_running: self.holdings.is_running.load(Relaxed),
        }))?;
        match Message::decode(&self.channel.expect(SILENCE)?)? {
            Message::Pull => {}
            other => return Err(other.unexpected()),
        }
        log::info!(
            "{}: sending {pages} pages to {}",
            self.holdings.store.name(),
            self.address
        );
        Ok(self.holdings.followers.join(self.address, self.interrupt))
    }

    fn send_batch(&mut self, batch: &[u8]) -> io::Result<()> {
        self.holdings.progress.sent_bytes.add(batch.len() as u64);
        self.channel.send(&Message::Batch(batch))
    }

    fn send_image(&mut self, found: Found<'_>) -> io::Result<()> {
        let _follower = self.offer(found.slots(), found.image.pages())?;
        let history = found.read(|batch| self.send_batch(batch))?;
        self.channel.send(&Message::Whole(history))?;
        // To close with a message unread would reset the connection, and lose what is on its way.
        while Message::decode(&self.channel.expect(SILENCE)?)? != Message::Have {}
        Ok(())
    }

    /// Goes on until the peer hangs up, or the pages are not those that it wants.
    fn send_store(&mut self, wanted: Option<Proof>) -> io::Result<()> {
        let store = &*self.holdings.store;
        let follower = self.offer(store.slots(), store.stats().usage.stored_pages())?;
        let mut export = Export::begin(store)?;
        let mut copy = Copy {
            wanted,
            told: None,
            unanswered: VecDeque::new(),
            heard_at: Instant::now(),
        };
        let (mut passes, mut beat_at) = (0, None::<Instant>);
        while (copy.wanted).is_none_or(|proof| store.lineage.history().is_proved_by(&proof)) {
            let (pause, began) = (follower.pauses(), Instant::now());
            let whole = export.catch_up(&mut |batch| {
                copy.told = None;
                self.send_batch(batch)
            });
            // The peer has what it was told of, and asks again for anything else.
            let whole = match whole {
                Err(_) if export.is_wiped() => break,
                whole => whole?,
            };
            let whole = whole.filter(|&(_, is_last)| is_last || copy.wanted.is_some());
            if let Some(whole) = whole.map(|(history, _)| (history, pause))
                && copy.told.as_ref() != Some(&whole)
                && copy.unanswered.len() < MAX_UNANSWERED
            {
                self.channel.send(&Message::Whole(whole.0.clone()))?;
                copy.unanswered.push_back(pause);
                copy.told = Some(whole);
            }
            passes = MAX_PASSES.min(passes + 1);
            let is_level = began.elapsed() < LEVEL_PASS || passes == MAX_PASSES;
            if is_level && beat_at.is_none_or(|at| at.elapsed() >= HEARTBEAT) {
                follower.note_has(0);
                self.channel.send(&Message::Level)?;
                beat_at = Some(Instant::now());
            }
            // A peer that takes what it is sent is not silent.
            copy.heard_at += began.elapsed();
            self.listen(&mut copy, &follower)?;
        }
        self.channel.send(&Message::Absent)
    }

    /// Takes one message, if one comes before the next pass is due.
    fn listen(&mut self, copy: &mut Copy, follower: &Follower<'_>) -> io::Result<()> {
        let Some(message) = self.channel.receive(PACE)? else {
            return (copy.heard_at.elapsed() < SILENCE)
                .then_some(())
                .ok_or_else(silent);
        };
        copy.heard_at = Instant::now();
        match Message::decode(&message)? {
            Message::Level => {}
            Message::Want(proof) => copy.wanted = Some(proof),
            Message::Have => follower.note_has(copy.unanswered.pop_front().unwrap_or(0)),
            other => return Err(other.unexpected()),
        }
        Ok(())
    }
}
