//! Parsing a crate into its modules: the names that each binds, and the paths that it uses.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use proc_macro2::{Spacing, TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Expr, Ident, Item, ItemMod, ItemUse, Lit, UseTree, Visibility};

/// The text of each Rust file, by its path.
pub type Sources = BTreeMap<PathBuf, String>;
/// The parts of a path such as `super::pool::Pool`.
pub type Segments = Vec<String>;

/// The index of a crate's root among its modules.
pub const ROOT: usize = 0;

pub enum Binding {
    Item,
    Module(usize),
    Use(Segments),
}

#[derive(Default)]
pub struct Module {
    pub file: PathBuf,
    /// From the crate's root to the module that is this whole file.
    pub file_path: Segments,
    pub parent: usize,
    /// A name can have several meanings, by namespace, by `cfg` or by block.
    pub names: BTreeMap<String, Vec<Binding>>,
    pub globs: Vec<Segments>,
    /// The paths of its private `use` items.
    pub uses: BTreeSet<Segments>,
    /// All its other paths.
    pub mentions: BTreeSet<Segments>,
}

/// # Panics
///
/// If a file is missing or is not Rust.
pub fn parse(sources: &Sources, root: &Path) -> Vec<Module> {
    let mut modules = vec![Module {
        file: root.to_owned(),
        ..Module::default()
    }];
    Parser {
        sources,
        modules: &mut modules,
        current: ROOT,
        path: Vec::new(),
        folder: root.with_file_name(""),
    }
    .read_file();
    modules
}

struct Parser<'a> {
    sources: &'a Sources,
    modules: &'a mut Vec<Module>,
    current: usize,
    path: Segments,
    /// Where the current module's children have their files.
    folder: PathBuf,
}

impl Parser<'_> {
    fn module(&mut self) -> &mut Module {
        &mut self.modules[self.current]
    }

    fn bind(&mut self, name: &Ident, binding: Binding) {
        let meanings = self.module().names.entry(name.to_string()).or_default();
        meanings.push(binding);
    }

    fn read_file(&mut self) {
        let file = &self.modules[self.current].file;
        let text = (self.sources.get(file)).unwrap_or_else(|| panic!("{file:?} is missing"));
        let syntax = syn::parse_file(text).unwrap_or_else(|error| panic!("{file:?}: {error}"));
        self.visit_file(&syntax);
    }

    fn file_of(&self, item: &ItemMod) -> PathBuf {
        for attribute in item.attrs.iter().filter(|it| it.path().is_ident("path")) {
            if let Ok(pair) = attribute.meta.require_name_value()
                && let Expr::Lit(value) = &pair.value
                && let Lit::Str(path) = &value.lit
            {
                return without_dots(&self.modules[self.current].file.with_file_name(path.value()));
            }
        }
        Some(self.folder.join(format!("{}.rs", item.ident)))
            .filter(|file| self.sources.contains_key(file))
            .unwrap_or_else(|| self.folder.join(format!("{}/mod.rs", item.ident)))
    }

    fn add_use(&mut self, mut path: Segments, tree: &UseTree, is_import: bool) {
        let mut add_name = |original: &Ident, name: &Ident| {
            if original != "self" {
                path.push(original.to_string());
            }
            let name = match path.last() {
                Some(last) if name == "self" => last.clone(),
                _ => name.to_string(),
            };
            let meanings = self.module().names.entry(name).or_default();
            meanings.push(Binding::Use(path.clone()));
        };
        match tree {
            UseTree::Name(leaf) => add_name(&leaf.ident, &leaf.ident),
            UseTree::Rename(leaf) => add_name(&leaf.ident, &leaf.rename),
            UseTree::Glob(_) => self.module().globs.push(path.clone()),
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_use(path, &step.tree, is_import);
            }
            UseTree::Group(group) => {
                return (group.items.iter())
                    .for_each(|tree| self.add_use(path.clone(), tree, is_import));
            }
        }
        if is_import {
            self.module().uses.insert(path);
        }
    }

    /// What a macro or an attribute holds has no fixed syntax, so whatever looks like a
    /// path is taken for one.
    fn scan(&mut self, tokens: TokenStream) {
        let mut paths: Vec<Segments> = Vec::new();
        // The punctuation since the last word.
        let mut between = String::new();
        for token in tokens {
            match token {
                TokenTree::Punct(punct) => {
                    between.push(punct.as_char());
                    if punct.spacing() == Spacing::Alone {
                        between.push(' ');
                    }
                    continue;
                }
                TokenTree::Ident(word) => match (between.trim_end(), paths.last_mut()) {
                    ("::", Some(path)) => path.push(word.to_string()),
                    // A field or a method.
                    (".", _) => paths.push(vec![String::new()]),
                    _ => paths.push(vec![word.to_string()]),
                },
                TokenTree::Group(group) => self.scan(group.stream()),
                TokenTree::Literal(_) => {}
            }
            between.clear();
        }
        self.module().mentions.extend(paths);
    }
}

impl Visit<'_> for Parser<'_> {
    fn visit_item(&mut self, item: &Item) {
        let name = match item {
            Item::Const(item) => Some(&item.ident),
            Item::Enum(item) => Some(&item.ident),
            Item::Fn(item) => Some(&item.sig.ident),
            Item::Macro(item) => item.ident.as_ref(),
            Item::Static(item) => Some(&item.ident),
            Item::Struct(item) => Some(&item.ident),
            Item::Trait(item) => Some(&item.ident),
            Item::Type(item) => Some(&item.ident),
            Item::Union(item) => Some(&item.ident),
            _ => None,
        };
        if let Some(name) = name {
            self.bind(name, Binding::Item);
        }
        visit::visit_item(self, item);
    }

    fn visit_item_mod(&mut self, item: &ItemMod) {
        let name = item.ident.to_string();
        let path = [&self.path[..], std::slice::from_ref(&name)].concat();
        let (file, file_path) = match item.content {
            Some(_) => (self.module().file.clone(), self.module().file_path.clone()),
            None => (self.file_of(item), path.clone()),
        };
        let child = self.modules.len();
        self.bind(&item.ident, Binding::Module(child));
        self.modules.push(Module {
            file,
            file_path,
            parent: self.current,
            ..Module::default()
        });
        let mut parser = Parser {
            sources: self.sources,
            modules: self.modules,
            current: child,
            path,
            folder: self.folder.join(name),
        };
        match &item.content {
            Some((_, items)) => items.iter().for_each(|item| parser.visit_item(item)),
            None => parser.read_file(),
        }
    }

    fn visit_item_use(&mut self, item: &ItemUse) {
        let is_import = matches!(item.vis, Visibility::Inherited);
        self.add_use(Vec::new(), &item.tree, is_import);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let segments = path.segments.iter().map(|part| part.ident.to_string());
        self.module().mentions.insert(segments.collect());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.scan(call.tokens.clone());
    }

    fn visit_meta_list(&mut self, list: &syn::MetaList) {
        self.scan(list.tokens.clone());
    }

    /// `pub(in crate::store)` imports nothing.
    fn visit_visibility(&mut self, _: &Visibility) {}
}

fn without_dots(path: &Path) -> PathBuf {
    let mut plain = PathBuf::new();
    for part in path {
        if part == ".." {
            plain.pop();
        } else {
            plain.push(part);
        }
    }
    plain
}
