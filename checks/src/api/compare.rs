//! Walking two libraries side by side, from their roots to all that a user can reach.
//!
//! An item is paired with the one that stands in its place: under the same public path, or
//! at the same spot in a signature. So where it is defined makes no difference.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use serde_json::Value;

use super::library::{Id, Item, Library, tag};

/// The keys of an item that make no difference to its users, or list items of their own.
#[rustfmt::skip]
const NOT_COMPARED: &[&str] = &[
    "const", "expr", "value", "has_body", "provided_trait_methods", "is_synthetic",
    "kind", "fields", "variants", "items", "impls", "implementations",
];
/// What makes two `impl` blocks the same one.
const IMPL_HEADER: [&str; 4] = ["for", "trait", "generics", "is_negative"];
/// Stable Rust cannot name these.
const UNSTABLE_TRAITS: [&str; 3] = ["Freeze", "TrivialClone", "UnsafeUnpin"];

/// One line for each way in which `today` fails the users of `released`.
pub fn breaches(released: &Library, today: &Library) -> BTreeSet<String> {
    let mut walk = Walk::run(released, today);
    let kept: BTreeSet<Id> = walk.pairs.values().map(|pair| pair.new.id()).collect();
    // A walk beside itself finds all that is public today.
    for pair in Walk::run(today, today).pairs.values() {
        if ["struct", "enum"].contains(&pair.new.kind())
            && !kept.contains(&pair.new.id())
            && !pair.new.is_non_exhaustive()
        {
            walk.report(pair, "is new, so it must be #[non_exhaustive]");
        }
    }
    walk.breaches
}

/// The `impl` blocks, by the library's own items that their headers name.
fn impls_by_header(library: &Library) -> BTreeMap<Vec<Id>, Vec<Item<'_>>> {
    let mut impls = BTreeMap::<_, Vec<_>>::new();
    for block in library.impls() {
        let header = IMPL_HEADER.map(|key| library.mentions(&block.inner()[key]));
        impls.entry(header.concat()).or_default().push(block);
    }
    impls
}

#[derive(Clone)]
struct Pair<'a> {
    /// How a user gets to it.
    name: String,
    old: Item<'a>,
    new: Item<'a>,
}

impl<'a> Pair<'a> {
    fn child(&self, old: Item<'a>, new: Item<'a>) -> Self {
        let name = format!("{}::{}", self.name, old.name());
        Self { name, old, new }
    }
}

struct Walk<'a> {
    old: &'a Library,
    new: &'a Library,
    /// By the old item's id.
    pairs: BTreeMap<Id, Pair<'a>>,
    to_compare: VecDeque<Pair<'a>>,
    breaches: BTreeSet<String>,
}

impl<'a> Walk<'a> {
    fn run(old: &'a Library, new: &'a Library) -> Self {
        let mut walk = Self {
            old,
            new,
            pairs: BTreeMap::new(),
            to_compare: VecDeque::new(),
            breaches: BTreeSet::new(),
        };
        walk.add(Pair {
            name: old.root().name().to_owned(),
            old: old.root(),
            new: new.root(),
        });
        let (mut old_impls, new_impls) = (impls_by_header(old), impls_by_header(new));
        while !walk.to_compare.is_empty() {
            while let Some(pair) = walk.to_compare.pop_front() {
                walk.compare(&pair);
            }
            // An impl is public once all the types and traits of its header have proved to be.
            old_impls.retain(|ids, blocks| {
                let pairs = ids.iter().map(|id| walk.pairs.get(id).cloned());
                let Some(pairs) = pairs.collect::<Option<Vec<_>>>() else {
                    return true;
                };
                let ids: Vec<_> = pairs.iter().map(|pair| pair.new.id()).collect();
                let candidates = new_impls.get(&ids).map_or(&[][..], Vec::as_slice);
                if let Some(owner) = pairs.first() {
                    (blocks.iter()).for_each(|&block| walk.compare_impl(owner, block, candidates));
                }
                false
            });
        }
        walk
    }

    fn report(&mut self, pair: &Pair<'_>, breach: &str) {
        let line = format!("{} {breach} ({})", pair.name, pair.new.place());
        self.breaches.insert(line);
    }

    /// Returns false if the old item has been paired with another.
    fn add(&mut self, pair: Pair<'a>) -> bool {
        if let Some(known) = self.pairs.get(&pair.old.id()) {
            return known.new.id() == pair.new.id();
        }
        self.pairs.insert(pair.old.id(), pair.clone());
        match pair.old.kind() {
            // At once, so that a type is paired by its path before any signature names it.
            "module" => self.compare_exports(&pair),
            _ => self.to_compare.push_back(pair),
        }
        true
    }

    fn compare_exports(&mut self, module: &Pair<'a>) {
        let exports = self.new.exports(module.new);
        for (key @ (name, kind), old) in self.old.exports(module.old) {
            let path = |_: &str| format!("{}::{name}", module.name);
            if !(exports.get(&key)).is_some_and(|new| self.same_item(old, new, path)) {
                self.report(module, &format!("has lost its {kind} {name}"));
            }
        }
    }

    fn compare(&mut self, pair: &Pair<'a>) {
        let (old, new) = (pair.old.inner(), pair.new.inner());
        let is_same = pair.old.kind() == pair.new.kind()
            && match old.as_object() {
                Some(fields) => (fields.iter())
                    .filter(|(key, _)| !NOT_COMPARED.contains(&key.as_str()))
                    .all(|(key, value)| self.same(value, &new[key], &pair.name)),
                None => true,
            };
        if !is_same {
            return self.report(pair, "has changed its type or signature");
        }
        match pair.old.kind() {
            "struct" | "enum" | "variant" | "union" => self.compare_members(pair),
            "trait" => self.compare_trait(pair),
            _ => {}
        }
    }

    fn compare_members(&mut self, pair: &Pair<'a>) {
        let (old, new) = (self.old.members(pair.old), self.new.members(pair.new));
        let visible = new.iter().copied().filter(|member| member.is_visible());
        self.add_children(
            pair,
            old.iter().copied().filter(|member| member.is_visible()),
            &visible.collect::<Vec<_>>(),
        );
        if pair.old.is_non_exhaustive() || !old.iter().all(|member| member.is_visible()) {
            return;
        }
        let names = |members: &[Item<'a>]| members.iter().map(|it| it.name()).collect::<Vec<_>>();
        let shape = |item: Item<'a>| tag(&item.inner()["kind"]);
        let (old, new) = (names(&old), names(&new));
        if let Some(added) = new.iter().find(|name| !old.contains(name)) {
            self.report(pair, &format!("is exhaustive, and has gained {added}"));
        } else if pair.new.is_non_exhaustive() || shape(pair.old) != shape(pair.new) {
            self.report(pair, "can no longer be written out as it was");
        } else if pair.old.kind() == "enum" && old.len() == new.len() && old != new {
            // Casts and derived comparisons go by it.
            self.report(pair, "has changed the order of its variants");
        }
    }

    fn compare_trait(&mut self, pair: &Pair<'a>) {
        let old = self.old.items(&pair.old.inner()["items"]);
        let new = self.new.items(&pair.new.inner()["items"]);
        let is_required = |item: &&Item<'_>| match item.kind() {
            "function" => item.inner()["has_body"] == false,
            "assoc_const" => item.inner()["value"].is_null(),
            _ => item.inner()["type"].is_null(),
        };
        for item in new.iter().filter(is_required) {
            if !(old.iter().filter(is_required)).any(|old| old.name() == item.name()) {
                self.report(pair, &format!("has come to require {}", item.name()));
            }
        }
        self.add_children(pair, old.into_iter(), &new);
    }

    /// `owner` is the first of the library's types in the block's header.
    fn compare_impl(&mut self, owner: &Pair<'a>, block: Item<'a>, candidates: &[Item<'a>]) {
        let old = block.inner();
        let of_trait = (old["trait"]["path"].as_str()).and_then(|path| path.rsplit("::").next());
        if old["is_negative"] == true || of_trait.is_some_and(|it| UNSTABLE_TRAITS.contains(&it)) {
            return;
        }
        let mut matches = candidates.to_vec();
        matches.retain(|new| {
            (IMPL_HEADER.iter()).all(|key| self.same(&old[key], &new.inner()[key], &owner.name))
        });
        if let Some(name) = of_trait.filter(|_| matches.is_empty()) {
            return self.report(owner, &format!("has lost an impl of {name}"));
        }
        // The rest of a trait's impl follows from the trait.
        let counts = |item: &Item<'_>| match of_trait {
            Some(_) => item.kind() == "assoc_type",
            None => item.is_public(),
        };
        let new = (matches.iter()).flat_map(|new| self.new.items(&new.inner()["items"]));
        let new: Vec<_> = new.filter(counts).collect();
        let old = self.old.items(&old["items"]).into_iter().filter(counts);
        self.add_children(owner, old, &new);
    }

    fn add_children(
        &mut self,
        of: &Pair<'a>,
        old: impl Iterator<Item = Item<'a>>,
        new: &[Item<'a>],
    ) {
        for old in old {
            match new.iter().find(|new| new.name() == old.name()) {
                Some(&new) => self.to_compare.push_back(of.child(old, new)),
                None => self.report(of, &format!("has lost {}", old.name())),
            }
        }
    }

    /// Whether two parts of the signature of `user` agree. It pairs the items that they name.
    fn same(&mut self, old: &'a Value, new: &'a Value, user: &str) -> bool {
        match (self.old.expand(old), self.new.expand(new)) {
            (Value::Array(old), Value::Array(new)) => {
                old.len() == new.len()
                    && (old.iter().zip(new)).all(|it| self.same(it.0, it.1, user))
            }
            (Value::Object(old), Value::Object(new)) => old.iter().all(|(key, old)| {
                new.get(key).is_some_and(|new| match key.as_str() {
                    "id" => self.same_item(old, new, |name| format!("{name} (in {user})")),
                    // How the source spells the item that the id stands for.
                    "path" => true,
                    "is_const" => *old == false || *new == true,
                    _ => self.same(old, new, user),
                })
            }),
            (old, new) => old == new,
        }
    }

    fn same_item(&mut self, old: &Value, new: &Value, name: impl Fn(&str) -> String) -> bool {
        match (self.old.local(old), self.new.local(new)) {
            (Some(old), Some(new)) => {
                let name = name(old.name());
                self.add(Pair { name, old, new })
            }
            (None, None) => self.old.foreign_path(old) == self.new.foreign_path(new),
            _ => false,
        }
    }
}
