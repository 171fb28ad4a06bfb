//! A run of pages, and the generation that each should hold.

use anyhow::{Result, bail};

use crate::page::{Contents, Key, Page};

pub struct Memory {
    pages: Vec<Page>,
    keys: Vec<Key>,
}

impl Memory {
    pub fn new(contents: Contents, seed: u64, indices: std::ops::Range<usize>) -> Self {
        let keys: Vec<_> = indices
            .map(|index| Key {
                contents,
                seed,
                index,
                generation: 0,
            })
            .collect();
        let mut pages = Vec::with_capacity(keys.len());
        let mut page = Page::ZERO;
        for &key in &keys {
            page.fill(key);
            pages.push(page.clone());
        }
        Self { pages, keys }
    }

    /// Checks every page, and moves a random half of them on to `generation`, if one is given.
    pub fn pass(&mut self, generation: Option<u64>) -> Result<()> {
        for (page, key) in self.pages.iter_mut().zip(&mut self.keys) {
            check(page, *key)?;
            if let Some(generation) = generation {
                let next = Key { generation, ..*key };
                if next.rng().fork().bool() {
                    page.fill(next);
                    *key = next;
                }
            }
        }
        Ok(())
    }

    /// Checks pages at random, as many as there are, and moves each on to `generation`.
    pub fn scatter(&mut self, generation: u64) -> Result<()> {
        let mut rng = fastrand::Rng::with_seed(generation);
        for _ in 0..self.pages.len() {
            let index = rng.usize(..self.pages.len());
            check(&self.pages[index], self.keys[index])?;
            self.keys[index].generation = generation;
            self.pages[index].fill(self.keys[index]);
        }
        Ok(())
    }
}

fn check(page: &Page, key: Key) -> Result<()> {
    let mut expected = Page::ZERO;
    expected.fill(key);
    if *page != expected {
        let wrong = page
            .0
            .iter()
            .zip(expected.0)
            .filter(|(a, b)| *a != b)
            .count();
        let zero = if *page == Page::ZERO {
            ", and is all zero"
        } else {
            ""
        };
        bail!("the page of {key:?} has {wrong} wrong words{zero}");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_flipped_bit_is_found() {
        let mut memory = Memory::new(Contents::Heap, 1, 0..64);
        memory.pass(Some(1)).unwrap();
        memory.pass(None).unwrap();
        memory.pages[40].0[511] ^= 1;
        assert!(memory.pass(None).is_err());
    }

    #[test]
    fn pages_of_an_earlier_generation_are_found() {
        let mut memory = Memory::new(Contents::Heap, 1, 0..64);
        let old = memory.pages.clone();
        memory.pass(Some(1)).unwrap();
        memory.pages = old;
        assert!(memory.pass(None).is_err());
    }
}
