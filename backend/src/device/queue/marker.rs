//! The marks in all the rings of one connection.

use std::sync::Arc;

use super::ring::Ring;
use crate::device::request::execute::Request;
use crate::store::Store;
use crate::store::lineage::{Place, Proof};

pub struct Marker {
    store: Arc<Store>,
    rings: Vec<Ring>,
}

impl Marker {
    pub fn new(store: Arc<Store>, rings: Vec<Ring>) -> Self {
        Self { store, rings }
    }

    /// `None` unless a ring that has started has a mark.
    pub fn proof(&self) -> Option<Proof> {
        let marks = self.rings.iter().map(Ring::mark).enumerate();
        let marked: Vec<_> = marks
            .filter_map(|(queue, mark)| Some((queue, mark?)))
            .collect();
        // The first is stamped first, so a crash leaves no later mark in the others.
        let &(first, (mark, _)) = marked.first()?;
        let mut proof = Proof::new(mark, first);
        for (queue, (_, position)) in marked {
            proof.places[queue] = Place::new(position, 0);
        }
        Some(proof)
    }

    /// Before a request is carried out. It `is_new` if it was not waiting when its ring started.
    #[inline]
    pub fn note(&self, request: &Request, is_new: bool) {
        let lineage = &self.store.lineage;
        if !lineage.is_settled() {
            self.renew();
            lineage.note(request.changes(), is_new);
        }
    }

    /// Begins a generation, unless one is open. Every ring that the guest uses must be set up.
    pub fn renew(&self) {
        let lineage = &self.store.lineage;
        lineage.renew(self.store.is_lost(), |mark| {
            (self.rings.iter().enumerate())
                .for_each(|(queue, ring)| ring.stamp(lineage, queue, mark));
        });
    }

    /// Before a ring that has just started is served.
    pub fn join(&self, queue: usize) {
        let lineage = &self.store.lineage;
        lineage.with_open_mark(|mark| self.rings[queue].stamp(lineage, queue, mark));
    }
}
