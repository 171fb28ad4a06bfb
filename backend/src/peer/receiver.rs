//! Filling a store from a peer, or from a sealed image.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use super::holdings::Holdings;
use super::link::{Channel, Interrupt, SILENCE, silent};
use super::message::{Message, Offer};
use super::peers::Offered;
use super::progress::Phase;
use crate::store::lineage::Proof;
use crate::store::transfer::{Import, ImportError};
use crate::store::vault::Found;

#[derive(Clone, Copy)]
#[allow(clippy::large_enum_variant, reason = "it is never stored")]
pub enum Wish {
    /// The guest has not resumed yet.
    Follow,
    Fetch(Proof),
    Stop,
}

/// Whoever the pages are for.
pub trait Customer {
    fn wish(&self) -> Wish;
    /// It rings when that changes.
    fn interrupt(&self) -> Arc<Interrupt>;
    /// More has come. If the copy `is_level`, a pause would now be short.
    fn note_progress(&self, is_level: bool);
}

/// Returns when the store has what the customer wishes, or that is to stop.
pub fn receive(
    holdings: &Holdings,
    offered: Offered,
    customer: &impl Customer,
) -> Result<(), ImportError> {
    let Offered {
        address,
        offer,
        mut link,
    } = offered;
    link.interrupt = customer.interrupt();
    log::info!(
        "{}: receiving {} pages from {address}",
        holdings.store.name(),
        offer.pages
    );
    holdings.progress.enter(Phase::Receiving {
        from: address,
        pages: offer.pages.get(),
    });
    pull(&mut link, holdings, offer, customer)
}

pub(super) fn pull(
    channel: &mut impl Channel,
    holdings: &Holdings,
    offer: Offer,
    customer: &impl Customer,
) -> Result<(), ImportError> {
    let store = &holdings.store;
    let mut import = Import::begin(store, offer.slots.get())?;
    channel.send(&Message::Pull)?;
    let (mut wanted, mut heard_at) = (None, Instant::now());
    loop {
        match customer.wish() {
            Wish::Stop => return Ok(()),
            Wish::Fetch(proof) if store.lineage.history().is_proved_by(&proof) => return Ok(()),
            Wish::Fetch(proof) if wanted.replace(proof) != Some(proof) => {
                channel.send(&Message::Want(proof))?
            }
            Wish::Fetch(_) | Wish::Follow => {}
        }
        let left = SILENCE.checked_sub(heard_at.elapsed()).ok_or_else(silent)?;
        let Some(message) = channel.receive(left)? else {
            continue;
        };
        match Message::decode(&message)? {
            Message::Batch(batch) => {
                holdings.progress.received_bytes.add(batch.len() as u64);
                import.apply(batch)?;
                customer.note_progress(false);
            }
            Message::Level => {
                channel.send(&Message::Level)?;
                customer.note_progress(true);
            }
            Message::Whole(history) => {
                import.complete(&history)?;
                channel.send(&Message::Have)?;
            }
            other => return Err(other.unexpected().into()),
        }
        heard_at = Instant::now();
    }
}

/// Returns when the store has the image's pages.
pub fn restore(
    holdings: &Holdings,
    found: Found<'_>,
    customer: &impl Customer,
) -> Result<(), ImportError> {
    let pages = found.image.pages();
    log::info!("{}: restoring {pages} sealed pages", holdings.store.name());
    holdings.progress.enter(Phase::Restoring { pages });
    let mut import = Import::begin(&holdings.store, found.slots())?;
    let history = found.read(|batch| match customer.wish() {
        Wish::Stop => Err(io::Error::other("it was called off").into()),
        _ => import.apply(batch),
    })?;
    import.complete(&history)
}
