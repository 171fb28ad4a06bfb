//! The rules of the repository's layout.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use pagepress_checks::imports::{Crate, Import, Place, Target, crates, cycles};

const REPOSITORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
const MAX_FILES: usize = 16;
/// A folder with such a file is a source folder.
const SOURCE_EXTENSIONS: [&str; 4] = ["rs", "c", "h", "sh"];

/// The daemon's top-level modules. Each may import only those of later rows.
const LAYERS: &[&[&str]] = &[
    &["cli", "properties"],
    &["metrics"],
    &["control"],
    &["device"],
    &["cache", "peer"],
    &["store"],
    &["codec"],
    &["sizing", "sys"],
    &["units"],
];

/// The sizing policy, and the units that it counts in.
const PURE: [&str; 2] = ["sizing", "units"];
/// What would make a plan depend on more than its inputs, or do more than return it.
#[rustfmt::skip]
const IMPURE: &[&str] = &[
    "std::time::Instant", "std::time::SystemTime", "std::time::UNIX_EPOCH",
    "std::env", "std::fs", "std::io", "std::net", "std::os", "std::process", "std::thread",
    "dbg", "eprint", "eprintln", "print", "println",
    "libc", "log", "nix", "rustix", "tokio",
];

/// All that git does not ignore, so that what a build leaves behind does not count.
static FILES: LazyLock<Vec<PathBuf>> = LazyLock::new(|| {
    let git = Command::new("git")
        .args([
            "ls-files",
            "-z",
            "--cached",
            "--others",
            "--exclude-standard",
        ])
        .current_dir(REPOSITORY)
        .output()
        .expect("git lists the files");
    assert!(
        git.status.success(),
        "{}",
        String::from_utf8_lossy(&git.stderr)
    );
    (String::from_utf8_lossy(&git.stdout).split('\0'))
        .map(PathBuf::from)
        .filter(|file| Path::new(REPOSITORY).join(file).is_file())
        .collect()
});

static CRATES: LazyLock<Vec<Crate>> = LazyLock::new(|| {
    let read = |file: &Path| std::fs::read_to_string(Path::new(REPOSITORY).join(file)).unwrap();
    let rust = FILES.iter().filter(|file| has_extension(file, "rs"));
    crates(&rust.map(|file| (file.clone(), read(file))).collect())
});

fn has_extension(file: &Path, extension: &str) -> bool {
    file.extension().is_some_and(|ours| ours == extension)
}

fn daemon_imports() -> impl Iterator<Item = &'static Import> {
    let is_daemon = |krate: &&Crate| krate.root == Path::new("backend/src/lib.rs");
    let daemon = CRATES.iter().find(is_daemon);
    daemon
        .expect("the daemon's library is found")
        .imports
        .iter()
}

fn layer(place: &Place) -> &str {
    place.module.first().map_or("lib.rs", String::as_str)
}

fn assert_none(rule: &str, breaches: impl Iterator<Item = impl ToString>) {
    let breaches: Vec<_> = breaches.map(|breach| breach.to_string()).collect();
    assert!(breaches.is_empty(), "{rule}:\n{}", breaches.join("\n"));
}

#[test]
fn no_source_folder_has_over_16_files() {
    let mut folders = BTreeMap::<_, Vec<_>>::new();
    for file in FILES.iter() {
        folders
            .entry(file.with_file_name(""))
            .or_default()
            .push(file);
    }
    let is_source = |file: &&PathBuf| SOURCE_EXTENSIONS.iter().any(|it| has_extension(file, it));
    let large = (folders.iter())
        .filter(|(_, files)| files.len() > MAX_FILES && files.iter().any(is_source))
        .map(|(folder, files)| format!("{} has {} files", folder.display(), files.len()));
    assert_none("these folders need subfolders", large);
}

#[test]
fn no_modules_import_each_other_in_a_cycle() {
    assert_none("these import each other", CRATES.iter().flat_map(cycles));
}

#[test]
fn the_daemons_layers_import_only_those_beneath() {
    let row = |layer: &str| {
        (LAYERS.iter().position(|row| row.contains(&layer)))
            .unwrap_or_else(|| panic!("{layer} needs a place in LAYERS"))
    };
    let upward = daemon_imports().filter(|import| {
        let Target::File(to) = &import.to else {
            return false;
        };
        let (from, to) = (layer(&import.from), layer(to));
        from != to && row(from) >= row(to)
    });
    assert_none(&format!("imports must follow {LAYERS:?}"), upward);
}

#[test]
fn sizing_uses_no_other_layer_no_clock_and_no_io() {
    let imports: Vec<_> = daemon_imports()
        .filter(|import| PURE.contains(&layer(&import.from)))
        .collect();
    assert!(!imports.is_empty(), "sizing is not found");
    let impure = imports.iter().filter(|import| match &import.to {
        Target::File(to) => !PURE.contains(&layer(to)),
        // A variable may be called `log`, but the crate is of use only in a longer path.
        Target::Outside(path) if path == "log" => false,
        Target::Outside(path) => {
            (IMPURE.iter()).any(|impure| path == impure || path.starts_with(&format!("{impure}::")))
        }
    });
    assert_none("sizing must be pure", impure);
}
