//! Links within the manual, and to it from the rest of the repository.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Component, Path, PathBuf};

use anyhow::Result;
use pagepress_tests::host::built::checkout;

use crate::markdown::{self, Page};

/// What a link can lead to. All paths are from the top of the checkout.
struct Site {
    files: BTreeSet<PathBuf>,
    pages: BTreeMap<PathBuf, Page>,
}

impl Site {
    fn of_checkout() -> Result<Self> {
        let files = markdown::files()?;
        let pages = markdown::pages(&files)?;
        Ok(Self { files, pages })
    }

    /// Whether `target`, written on the page `from`, names a file, a folder or an anchor.
    fn has(&self, from: &Path, target: &str) -> bool {
        let (path, anchor) = target.split_once('#').unwrap_or((target, ""));
        let Some(path) = resolve(from, path) else {
            return false;
        };
        if anchor.is_empty() {
            return !target.is_empty() && self.files.iter().any(|file| file.starts_with(&path));
        }
        (self.pages.get(&path)).is_some_and(|page| page.anchors.contains(anchor))
    }

    /// Links to other sites are not followed, since no test may need the network.
    fn dead_links(&self) -> Vec<String> {
        let is_external = |target: &str| target.contains("://") || target.starts_with("mailto:");
        let links = (self.pages.iter())
            .flat_map(|(path, page)| page.links.iter().map(move |link| (path, link)));
        links
            .filter(|(path, link)| !is_external(&link.target) && !self.has(path, &link.target))
            .map(|(path, link)| format!("{}:{}: {}", path.display(), link.line, link.target))
            .collect()
    }

    /// A source file may name a page by its path in the checkout, by its path once installed, or by its name alone.
    fn has_mentioned(&self, mention: &str) -> bool {
        let mut parts = mention.rsplit('/');
        let name = parts.next().unwrap_or(mention);
        let has = |target: &str| self.has(Path::new("README.md"), target);
        has(mention) || has(&format!("docs/{name}")) || (parts.next() != Some("docs") && has(name))
    }
}

/// `None` if the path leaves the checkout.
fn resolve(from: &Path, path: &str) -> Option<PathBuf> {
    let mut resolved = from.to_owned();
    if !path.is_empty() {
        resolved.pop();
    }
    for part in Path::new(path).components() {
        match part {
            Component::RootDir => resolved.clear(),
            Component::ParentDir => resolved.pop().then_some(())?,
            Component::Normal(name) => resolved.push(name),
            Component::CurDir | Component::Prefix(_) => {}
        }
    }
    Some(resolved)
}

/// The words of a line that name a Markdown page of ours, each with its anchor.
fn mentions(line: &str) -> impl Iterator<Item = &str> {
    line.split(|letter: char| !letter.is_alphanumeric() && !"-_./#:".contains(letter))
        .map(|word| word.trim_end_matches(['.', ':']))
        .filter(|word| {
            let path = word.split_once('#').map_or(*word, |(path, _)| path);
            !path.contains("://") && Path::new(path).extension().is_some_and(|end| end == "md")
        })
}

#[test]
fn every_link_image_and_anchor_in_the_manual_exists() -> Result<()> {
    let site = Site::of_checkout()?;
    let links: usize = site.pages.values().map(|page| page.links.len()).sum();
    assert!(links > 100, "only {links} links were found");
    let dead = site.dead_links();
    assert!(dead.is_empty(), "dead links:\n{}", dead.join("\n"));
    Ok(())
}

#[test]
fn every_page_that_code_packaging_or_scripts_name_exists() -> Result<()> {
    let site = Site::of_checkout()?;
    let (mut found, mut dead) = (0, Vec::new());
    // This file's own examples are dead on purpose.
    let is_source = |file: &&PathBuf| !site.pages.contains_key(*file) && !file.ends_with(file!());
    for file in site.files.iter().filter(is_source) {
        let Ok(text) = String::from_utf8(fs::read(checkout().join(file))?) else {
            continue;
        };
        for (line, number) in text.lines().zip(1..) {
            for mention in mentions(line) {
                found += 1;
                if !site.has_mentioned(mention) {
                    dead.push(format!("{}:{number}: {mention}", file.display()));
                }
            }
        }
    }
    assert!(found > 0, "no file names a page");
    assert!(dead.is_empty(), "dead links:\n{}", dead.join("\n"));
    Ok(())
}

/// A README, a picture, and `docs/page.md` with this text.
fn site_with(text: &str) -> Site {
    let pages = BTreeMap::from([
        (PathBuf::from("README.md"), Page::parse("# Top")),
        (PathBuf::from("docs/page.md"), Page::parse(text)),
    ]);
    let files = pages.keys().cloned().chain(["docs/a.svg".into()]).collect();
    Site { files, pages }
}

#[test]
fn a_dead_link_of_each_kind_is_found() {
    let sound = "# Here\n[a](#here) [b](../README.md#top) [c](/docs) ![d](./a.svg) \
                 [e](https://example.org/gone.md) `[f](gone.md)` [prose]";
    assert_eq!(site_with(sound).dead_links(), [""; 0]);
    for dead in [
        "[a](gone.md)",
        "[a](README.md)",
        "[a](#top)",
        "[a](../README.md#Top)",
        "[a](../../README.md)",
        "[a](a.svg#top)",
        "[a]()",
        "[a][undefined]",
        "[a][defined]\n\n[defined]: gone.md",
        "![a](gone.svg)",
        "<img alt=\"a\" src=\"gone.svg\">",
        "| a |\n|---|\n| [a](gone.md) |",
    ] {
        assert_eq!(site_with(dead).dead_links().len(), 1, "{dead}");
    }
}

#[test]
fn a_dead_mention_in_a_source_file_is_found() {
    let site = site_with("# Here");
    let line = "See docs/page.md. Or `page.md#here`, /usr/share/doc/pagepress/README.md, *.md and \
                https://example.org/gone.md; not docs/README.md, gone.md: or (docs/page.md#gone).";
    let dead: Vec<_> = mentions(line)
        .filter(|mention| !site.has_mentioned(mention))
        .collect();
    assert_eq!(dead, ["docs/README.md", "gone.md", "docs/page.md#gone"]);
}
