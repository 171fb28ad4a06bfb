//! A set of pages in the order of their arrival.

/// A ring of links, closed by one more node than there are pages.
pub struct Lru {
    /// Older and newer; `None` for a page that is absent.
    links: Vec<Option<(usize, usize)>>,
    pub len: usize,
}

impl Lru {
    pub fn new(pages: usize) -> Self {
        let mut links = vec![None; pages];
        links.push(Some((pages, pages)));
        Self { links, len: 0 }
    }

    fn link(&mut self, node: usize) -> &mut (usize, usize) {
        self.links[node].as_mut().expect("a neighbour is present")
    }

    pub fn contains(&self, page: usize) -> bool {
        self.links[page].is_some()
    }

    /// Returns whether it was there.
    pub fn remove(&mut self, page: usize) -> bool {
        let Some((older, newer)) = self.links[page].take() else {
            return false;
        };
        self.link(older).1 = newer;
        self.link(newer).0 = older;
        self.len -= 1;
        true
    }

    /// Adds a page that is absent, as the newest.
    pub fn push(&mut self, page: usize) {
        self.insert_before(page, self.links.len() - 1);
    }

    pub fn push_oldest(&mut self, page: usize) {
        let oldest = self.link(self.links.len() - 1).1;
        self.insert_before(page, oldest);
    }

    fn insert_before(&mut self, page: usize, newer: usize) {
        let older = std::mem::replace(&mut self.link(newer).0, page);
        self.link(older).1 = page;
        self.links[page] = Some((older, newer));
        self.len += 1;
    }

    /// Removes the oldest page, or the newest. There must be one.
    pub fn pop(&mut self, oldest: bool) -> usize {
        let ends = *self.link(self.links.len() - 1);
        let page = if oldest { ends.1 } else { ends.0 };
        self.remove(page);
        page
    }
}
