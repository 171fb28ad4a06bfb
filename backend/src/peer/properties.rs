//! What must hold whatever a peer that has the key says.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arbitrary::{Result, Unstructured};

use super::holdings::Holdings;
use super::link::{Channel, Interrupt};
use super::message::{Message, Purpose};
use super::receiver::{Customer, Wish, pull};
use super::sender;
use crate::store::lineage::Proof;
use crate::store::tests::copies::{destination, errors_in, source, wipe};
use crate::store::tests::properties::SLOTS;
use crate::store::tests::sandpit::Sandpit;
use crate::store::transfer::mend_checksums;

/// Says its lines, and then hangs up.
#[derive(Default)]
struct Script {
    lines: VecDeque<Vec<u8>>,
    heard: Vec<Vec<u8>>,
}

impl Channel for Script {
    fn send(&mut self, message: &Message<'_>) -> io::Result<()> {
        self.heard.push(message.encode());
        Ok(())
    }

    fn receive(&mut self, _: Duration) -> io::Result<Option<Vec<u8>>> {
        (self.lines.pop_front().map(Some)).ok_or(io::ErrorKind::UnexpectedEof.into())
    }
}

struct Fixture {
    source: Arc<Holdings>,
    destination: Holdings,
    proof: Proof,
    interrupt: Arc<Interrupt>,
    _sandpits: [Sandpit; 2],
}

impl Customer for Fixture {
    fn wish(&self) -> Wish {
        Wish::Fetch(self.proof)
    }

    fn interrupt(&self) -> Arc<Interrupt> {
        Arc::clone(&self.interrupt)
    }

    fn note_progress(&self, _: bool) {}
}

impl Fixture {
    fn new() -> Self {
        let sandpits = [(); 2].map(|()| Sandpit::new(SLOTS));
        let (store, proof) = source(&sandpits[0]);
        let source = Holdings::new(Arc::new(store), None);
        source.is_migratable.store(true, Relaxed);
        Self {
            source: Arc::new(source),
            destination: Holdings::new(Arc::new(destination(&sandpits[1])), None),
            proof,
            interrupt: Interrupt::new().expect("an eventfd"),
            _sandpits: sandpits,
        }
    }

    /// What the source says to these lines.
    fn ask(&self, lines: VecDeque<Vec<u8>>) -> VecDeque<Vec<u8>> {
        let mut script = Script {
            lines,
            ..Script::default()
        };
        let directory = |name: &str| (name == "vm").then(|| Arc::clone(&self.source));
        // An error ends the conversation, and that is all.
        let _ = sender::answer(&mut script, "a peer", &self.interrupt, directory);
        script.heard.into()
    }

    fn receive(&self, mut lines: VecDeque<Vec<u8>>) -> bool {
        let first = lines.pop_front().unwrap_or_default();
        let Ok(Message::Offer(offer)) = Message::decode(&first) else {
            return false;
        };
        let mut script = Script {
            lines,
            ..Script::default()
        };
        pull(&mut script, &self.destination, offer, self).is_ok()
    }
}

/// Returns whether it has changed anything.
fn garble(lines: &mut VecDeque<Vec<u8>>, input: &mut Unstructured<'_>) -> Result<bool> {
    let count = input.int_in_range(0..=8)?;
    for _ in 0..count {
        let (index, other) = (
            input.choose_index(lines.len())?,
            input.choose_index(lines.len())?,
        );
        let at = input.choose_index(lines[index].len() + 1)?;
        match input.int_in_range(0..=7)? {
            0 => lines[index].truncate(at),
            1 => lines.swap(index, other),
            2 => lines.insert(index, lines[other].clone()),
            3 => lines.insert(index, input.arbitrary()?),
            4 => drop(lines[index].splice(at..at, input.arbitrary::<Vec<u8>>()?)),
            _ => {
                let byte = input.arbitrary()?;
                lines[index]
                    .iter_mut()
                    .skip(at)
                    .take(1)
                    .for_each(|old| *old = byte);
            }
        }
        // Or else few changes to a record would get past its checksum.
        if let ([6, batch @ ..], true) = (&mut lines[index][..], input.arbitrary()?) {
            mend_checksums(batch);
        }
    }
    Ok(count > 0)
}

/// Neither side panics, hangs or leaks, the source's pages stay as they are, and a conversation
/// that is left alone copies them all.
pub fn peers(input: &[u8]) {
    thread_local!(static FIXTURE: Fixture = Fixture::new());
    FIXTURE.with(|fixture| {
        let (input, proof) = (&mut Unstructured::new(input), fixture.proof);
        let hello = Message::Hello(Purpose::Fetch(proof), "vm");
        let lines = [
            hello,
            Message::Pull,
            Message::Want(proof),
            Message::Have,
            Message::Level,
        ];
        let mut questions: VecDeque<_> = lines.iter().map(Message::encode).collect();
        let mut answers = fixture.ask(questions.clone());
        let is_garbled = garble(&mut answers, input).unwrap_or(true);
        let copy = &fixture.destination.store;
        let is_whole = fixture.receive(answers) && copy.adopt(&proof).is_some();
        let errors = errors_in(copy, !is_garbled);
        assert!(is_garbled || (is_whole && errors == 0));
        wipe(copy);

        let before = fixture.source.store.stats().usage;
        let _ = garble(&mut questions, input);
        fixture.ask(questions);
        assert_eq!(fixture.source.store.stats().usage, before);
        assert!(fixture.source.followers.addresses().is_empty());
    });
}
