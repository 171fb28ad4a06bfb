//! The repository's Markdown pages, read as GitHub reads them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use pagepress_tests::host::built::checkout;
use pulldown_cmark::{BrokenLink, Event, LinkType, Options, Parser, Tag, TagEnd};

/// All that git does not ignore, from the top of the checkout.
pub fn files() -> Result<BTreeSet<PathBuf>> {
    let git = Command::new("git")
        .args("ls-files -z --cached --others --exclude-standard".split(' '))
        .current_dir(checkout())
        .output()
        .context("cannot run git")?;
    ensure!(
        git.status.success(),
        "{}",
        String::from_utf8_lossy(&git.stderr)
    );
    Ok(String::from_utf8(git.stdout)?
        .split('\0')
        .map(PathBuf::from)
        .filter(|file| checkout().join(file).is_file())
        .collect())
}

/// Those of `files` that are Markdown.
pub fn pages(files: &BTreeSet<PathBuf>) -> Result<BTreeMap<PathBuf, Page>> {
    files
        .iter()
        .filter(|file| file.extension().is_some_and(|ending| ending == "md"))
        .map(|file| {
            let text = fs::read_to_string(checkout().join(file))?;
            Ok((file.clone(), Page::parse(&text)))
        })
        .collect()
}

#[derive(Default)]
pub struct Page {
    pub anchors: BTreeSet<String>,
    /// Images too.
    pub links: Vec<Link>,
    pub cells: Vec<Cell>,
}

pub struct Link {
    pub line: usize,
    pub target: String,
}

pub struct Cell {
    pub line: usize,
    pub is_header: bool,
    /// Without its markup.
    pub text: String,
}

impl Page {
    pub fn parse(source: &str) -> Self {
        // `[text][label]` without a definition becomes a link that leads nowhere. A lone `[word]` is prose.
        let undefined = |link: BrokenLink<'_>| {
            (link.link_type != LinkType::Shortcut)
                .then(|| (format!("[{}]", link.reference).into(), "".into()))
        };
        let options = Options::ENABLE_TABLES | Options::ENABLE_FOOTNOTES;
        let parser = Parser::new_with_broken_link_callback(source, options, Some(undefined));

        let mut page = Self::default();
        let (mut text, mut is_header) = (String::new(), false);
        for (event, span) in parser.into_offset_iter() {
            let line = || 1 + source[..span.start].matches('\n').count();
            let link = |target: &str| Link {
                line: line(),
                target: target.to_owned(),
            };
            match event {
                Event::Start(Tag::Link {
                    link_type: LinkType::Email,
                    ..
                }) => {}
                Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
                    page.links.push(link(&dest_url));
                }
                Event::Html(html) | Event::InlineHtml(html) => {
                    page.links
                        .extend(attributes(&html, ["href", "src"]).map(link));
                    page.anchors
                        .extend(attributes(&html, ["id", "name"]).map(str::to_owned));
                }
                Event::Start(Tag::Heading { .. } | Tag::TableCell) => text.clear(),
                Event::Text(words) | Event::Code(words) => text.push_str(&words),
                Event::End(TagEnd::Heading(_)) => page.add_heading(&text),
                Event::Start(Tag::TableHead) => is_header = true,
                Event::End(TagEnd::TableHead) => is_header = false,
                Event::End(TagEnd::TableCell) => page.cells.push(Cell {
                    line: line(),
                    is_header,
                    text: text.clone(),
                }),
                _ => {}
            }
        }
        page
    }

    /// GitHub lowers the case, drops punctuation, joins words with hyphens, and numbers repeats.
    fn add_heading(&mut self, heading: &str) {
        let mut plain = heading.to_lowercase().replace(' ', "-");
        plain.retain(|letter| letter.is_alphanumeric() || "-_".contains(letter));
        let (mut anchor, mut repeats) = (plain.clone(), 0);
        while !self.anchors.insert(anchor) {
            repeats += 1;
            anchor = format!("{plain}-{repeats}");
        }
    }
}

/// The values of the double-quoted attributes with these names.
fn attributes<'a>(html: &'a str, names: [&'a str; 2]) -> impl Iterator<Item = &'a str> {
    names.into_iter().flat_map(move |name| {
        html.match_indices("=\"").filter_map(move |(at, opening)| {
            let is_named = html[..at].split_whitespace().next_back() == Some(name);
            let (value, _) = html[at + opening.len()..].split_once('"')?;
            is_named.then_some(value)
        })
    })
}

#[test]
fn headings_get_the_anchors_that_github_gives_them() {
    let page = Page::parse(
        "# `set` and *reload*\n## Hello: type `0x70`\n## Look, & change\n## pool_max, in µs\n\
         # Again\n# Again\n# Again 1\n<a id=\"by-hand\"></a>\n\n```sh\n# a comment\n```\n",
    );
    let expected = [
        "set-and-reload",
        "hello-type-0x70",
        "look--change",
        "pool_max-in-µs",
        "again",
        "again-1",
        "again-1-1",
        "by-hand",
    ];
    assert_eq!(page.anchors, expected.map(str::to_owned).into());
}
