//! Following each path, through re-exports and globs, to the file that defines it.

use std::collections::BTreeSet;
use std::fmt;
use std::path::{Path, PathBuf};

use super::modules::{self, Binding, Module, ROOT, Segments, Sources};

/// A file of a crate.
#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Place {
    pub file: PathBuf,
    /// Its module's path, such as `["store", "pool"]`.
    pub module: Vec<String>,
}

#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Target {
    File(Place),
    /// The full path of something in another crate or the prelude, or a local name.
    Outside(String),
}

#[derive(Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Import {
    pub from: Place,
    pub to: Target,
    /// One of the paths that lead there, as the file spells it.
    pub written: String,
}

impl fmt::Display for Import {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} uses {}", self.from.file.display(), self.written)?;
        match &self.to {
            Target::File(to) => write!(out, " from {}", to.file.display()),
            Target::Outside(path) if *path != self.written => write!(out, ", which is {path}"),
            Target::Outside(_) => Ok(()),
        }
    }
}

pub struct Crate {
    pub root: PathBuf,
    pub imports: BTreeSet<Import>,
}

/// Each `lib.rs` and `main.rs` is a crate, and so is each file that is nobody's module.
pub fn crates(sources: &Sources) -> Vec<Crate> {
    let is_root = |file: &Path| file.ends_with("lib.rs") || file.ends_with("main.rs");
    let mut files: Vec<_> = sources.keys().collect();
    files.sort_by_key(|file| (!is_root(file), file.components().count()));
    let (mut crates, mut seen) = (Vec::new(), BTreeSet::new());
    for root in files {
        if !seen.contains(root) {
            let modules = modules::parse(sources, root);
            seen.extend(modules.iter().map(|module| module.file.clone()));
            crates.push(Crate {
                root: root.clone(),
                imports: imports(&modules),
            });
        }
    }
    crates
}

fn imports(modules: &[Module]) -> BTreeSet<Import> {
    let place = |index: usize| Place {
        file: modules[index].file.clone(),
        module: modules[index].file_path.clone(),
    };
    let mut resolver = Resolver {
        modules,
        pending: Vec::new(),
    };
    let mut imports = BTreeSet::new();
    for (index, module) in modules.iter().enumerate() {
        let mut known = BTreeSet::from([Target::File(place(index))]);
        for path in module.uses.iter().chain(&module.mentions) {
            let is_use = module.uses.contains(path);
            for meaning in resolver.resolve(index, path) {
                let to = match meaning {
                    // A variable that has the name of a module.
                    Meaning::Module(_) if !is_use => continue,
                    Meaning::Module(owner) | Meaning::ItemOf(owner) => Target::File(place(owner)),
                    Meaning::Outside(path) => Target::Outside(path.join("::")),
                };
                if known.insert(to.clone()) {
                    let (from, written) = (place(index), path.join("::"));
                    imports.insert(Import { from, to, written });
                }
            }
        }
    }
    imports
}

enum Meaning {
    Module(usize),
    ItemOf(usize),
    Outside(Segments),
}

struct Resolver<'a> {
    modules: &'a [Module],
    /// The `use` items being followed, each for one name. They can lead back to themselves.
    pending: Vec<(&'a Segments, String)>,
}

impl<'a> Resolver<'a> {
    /// Everything that `path` can mean in the module `scope`.
    fn resolve(&mut self, scope: usize, path: &[String]) -> Vec<Meaning> {
        let Some((first, rest)) = path.split_first() else {
            return Vec::new();
        };
        let mut meanings = self.look_up(scope, first);
        if meanings.is_empty() {
            meanings.push(Meaning::Outside(vec![first.clone()]));
            // What a glob of another crate brings in is unknown, so it may be this.
            for glob in &self.modules[scope].globs {
                meanings.push(Meaning::Outside([glob, &path[..1]].concat()));
            }
        }
        for name in rest {
            // A function can have the name of a module, but no path goes on through it.
            if meanings.iter().any(|it| matches!(it, Meaning::Module(_))) {
                meanings.retain(|it| matches!(it, Meaning::Module(_)));
            }
            meanings = (meanings.into_iter())
                .flat_map(|meaning| self.step(meaning, name))
                .collect();
        }
        meanings
    }

    fn step(&mut self, from: Meaning, name: &str) -> Vec<Meaning> {
        match from {
            Meaning::Module(module) => Some(self.look_up(module, name))
                .filter(|found| !found.is_empty())
                // A macro has defined it.
                .unwrap_or(vec![Meaning::ItemOf(module)]),
            Meaning::ItemOf(_) => vec![from],
            Meaning::Outside(path) => vec![Meaning::Outside([path, vec![name.into()]].concat())],
        }
    }

    fn look_up(&mut self, scope: usize, name: &str) -> Vec<Meaning> {
        let module = &self.modules[scope];
        match name {
            "crate" => return vec![Meaning::Module(ROOT)],
            "self" => return vec![Meaning::Module(scope)],
            "super" => return vec![Meaning::Module(module.parent)],
            _ => {}
        }
        let mut found = Vec::new();
        for binding in module.names.get(name).into_iter().flatten() {
            match binding {
                Binding::Item => found.push(Meaning::ItemOf(scope)),
                Binding::Module(child) => found.push(Meaning::Module(*child)),
                Binding::Use(path) => {
                    self.follow(path, name, |this| found.extend(this.resolve(scope, path)));
                }
            }
        }
        if found.is_empty() {
            for glob in &module.globs {
                self.follow(glob, name, |this| {
                    for meaning in this.resolve(scope, glob) {
                        if let Meaning::Module(source) = meaning {
                            found.extend(this.look_up(source, name));
                        }
                    }
                });
            }
        }
        found
    }

    fn follow(&mut self, path: &'a Segments, name: &str, work: impl FnOnce(&mut Self)) {
        if !(self.pending.iter()).any(|it| std::ptr::eq(it.0, path) && it.1 == name) {
            self.pending.push((path, name.to_owned()));
            work(self);
            self.pending.pop();
        }
    }
}
