//! The reading of imports, on made-up crates.

use pagepress_checks::imports::{Sources, Target, crates, cycles};

fn sources(files: &[(&str, &str)]) -> Sources {
    (files.iter())
        .map(|&(file, text)| (file.into(), text.into()))
        .collect()
}

/// The first line of each report.
fn cycles_in(files: &[(&str, &str)]) -> Vec<String> {
    (crates(&sources(files)).iter().flat_map(cycles))
        .map(|report| report.lines().next().unwrap().to_owned())
        .collect()
}

/// `a` imports `b`, and the root re-exports what `a` defines.
fn cycles_with_b(text: &str) -> Vec<String> {
    cycles_in(&[
        ("lib.rs", "mod a; mod b; pub use a::{A as Alias, a};"),
        ("a.rs", "use crate::b::B; pub struct A; pub fn a() {}"),
        ("b.rs", &format!("pub struct B; {text}")),
    ])
}

#[test]
fn every_way_to_name_an_item_is_an_import() {
    for text in [
        "use crate::a::A;",
        "use super::{a::{self as other}};",
        "use crate::a::*;",
        "use crate::Alias;",
        "use crate::*; fn f(_: Alias) {}",
        "pub use crate::a::A; fn f(_: A) {}",
        "fn f() { use crate::a::A; }",
        "fn f() { crate::a() }",
        "fn f(_: Vec<super::a::A>) {}",
        "fn f() { assert!(g(&[1, crate::a::A::N])); }",
        "fn f() { m!(0..crate::a::A::N); }",
        "macro_rules! m { () => { $crate::a::A } }",
        "struct S { #[arg(value_parser = crate::a::a)] x: u8 }",
        "use crate::a::MadeByMacro;",
        "#[cfg(test)] mod tests { use super::super::a::A; }",
    ] {
        assert_eq!(cycles_with_b(text), ["a → b → a"], "{text}");
    }
}

#[test]
fn what_only_looks_like_an_import_is_none() {
    for text in [
        "pub use crate::a::A;",
        "pub(in crate::a) fn f() {}",
        "/// See [`crate::a::A`].\nfn f() -> &'static str { \"crate::a::A\" }",
        "use other::a::A;",
        "pub use crate::a::a; fn f() { m!(x.a()); }",
        "use crate::*; struct Alias; fn f(_: Alias) {}",
        "mod tests { use super::*; fn f(_: B) {} }",
    ] {
        assert_eq!(cycles_with_b(text), [""; 0], "{text}");
    }
}

#[test]
fn a_parent_imports_its_child_only_by_using_it() {
    let with_parent = |text: &str| {
        let parent = format!("mod child; pub use self::child::Child; pub struct Parent; {text}");
        cycles_in(&[
            ("lib.rs", "mod p;"),
            ("p/mod.rs", &parent),
            ("p/child.rs", "use super::Parent; pub struct Child;"),
        ])
    };
    assert_eq!(with_parent("fn f(child: u8) -> u8 { child }"), [""; 0]);
    assert_eq!(
        with_parent("fn f(_: Child) {}"),
        ["p/mod.rs → p::child → p/mod.rs"]
    );
}

#[test]
fn folders_must_not_need_each_other_even_through_different_files() {
    let with_y2 = |text| {
        cycles_in(&[
            ("lib.rs", "mod x; mod y;"),
            ("x/mod.rs", "pub mod one; pub mod two;"),
            ("x/one.rs", "use crate::y::one::Y;"),
            ("x/two.rs", "pub struct X;"),
            ("y.rs", "pub mod one; #[path = \"x/../z.rs\"] pub mod two;"),
            ("y/one.rs", "pub struct Y;"),
            ("z.rs", text),
        ])
    };
    assert_eq!(with_y2("use super::one::Y;"), [""; 0]);
    assert_eq!(with_y2("use crate::x::two::X;"), ["x → y → x"]);
}

#[test]
fn a_report_names_each_step_of_a_long_cycle_in_any_crate() {
    let files = sources(&[
        ("src/lib.rs", ""),
        ("tests/t.rs", "mod a; mod b; mod c;"),
        ("tests/a/mod.rs", "use crate::b::B;"),
        ("tests/b/mod.rs", "use crate::c::C;"),
        ("tests/c/mod.rs", "use crate::a::A;"),
    ]);
    let reports: Vec<_> = crates(&files).iter().flat_map(cycles).collect();
    let expected = "a → b → c → a
    tests/a/mod.rs uses crate::b::B from tests/b/mod.rs
    tests/b/mod.rs uses crate::c::C from tests/c/mod.rs
    tests/c/mod.rs uses crate::a::A from tests/a/mod.rs";
    assert_eq!(reports, [expected]);
}

#[test]
fn a_path_into_another_crate_is_spelled_in_full() {
    for text in [
        "use std::time::{Duration, Instant as Clock};",
        "use std::time; fn f(_: time::Instant) {}",
        "use std::time::*; fn f(_: Instant) {}",
        "fn f() { m!(::std::time::Instant); }",
    ] {
        let crates = crates(&sources(&[("lib.rs", text)]));
        let clock = Target::Outside("std::time::Instant".into());
        assert!(crates[0].imports.iter().any(|it| it.to == clock), "{text}");
    }
}
