//! Finding the files and folders that import each other.
//!
//! An import counts in the folder where the ways to its two files part, between two of
//! that folder's entries. So a cycle of files is found, and so are two folders that need
//! each other through different files. A `mod.rs` is an entry like any other.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::resolve::{Crate, Import, Place, Target};

/// For each entry, those that it imports, each with the imports that make it so.
type Graph<'a> = BTreeMap<String, BTreeMap<String, Vec<&'a Import>>>;

/// Enough to show where to look.
const IMPORTS_SHOWN: usize = 4;

/// Describes enough cycles to name every entry that is in one.
pub fn cycles(krate: &Crate) -> Vec<String> {
    let mut graph = Graph::new();
    for import in &krate.imports {
        if let Target::File(to) = &import.to {
            let depth = (import.from.module.iter().zip(&to.module))
                .take_while(|(ours, theirs)| ours == theirs)
                .count();
            let edges = graph.entry(entry(&import.from, depth)).or_default();
            edges.entry(entry(to, depth)).or_default().push(import);
        }
    }
    let mut all: Vec<_> = (graph.keys())
        .filter_map(|start| shortest_cycle(&graph, start))
        .collect();
    all.sort_by_key(Vec::len);
    let mut named = BTreeSet::new();
    all.retain(|cycle| cycle.iter().filter(|&&entry| named.insert(entry)).count() > 0);
    all.iter().map(|cycle| describe(&graph, cycle)).collect()
}

/// The entry that holds `place`, in the folder `depth` levels below the crate's root.
fn entry(place: &Place, depth: usize) -> String {
    match place.module.get(..=depth) {
        Some(module) => module.join("::"),
        None => place.file.display().to_string(),
    }
}

/// It begins and ends with `start`.
fn shortest_cycle<'a>(graph: &'a Graph, start: &'a str) -> Option<Vec<&'a str>> {
    let (mut ways, mut seen) = (VecDeque::from([vec![start]]), BTreeSet::new());
    while let Some(way) = ways.pop_front() {
        for next in graph.get(*way.last()?).into_iter().flat_map(BTreeMap::keys) {
            let longer = [&way[..], &[next]].concat();
            if next == start {
                return Some(longer);
            } else if seen.insert(next) {
                ways.push_back(longer);
            }
        }
    }
    None
}

fn describe(graph: &Graph, cycle: &[&str]) -> String {
    let imports = (cycle.windows(2))
        .flat_map(|pair| graph[pair[0]][pair[1]].iter().take(IMPORTS_SHOWN))
        .map(|import| format!("\n    {import}"));
    cycle.join(" → ") + &imports.collect::<String>()
}
