//! The comparison of interfaces, on made-up libraries.

use std::io::Write;
use std::process::{Command, Stdio};

use pagepress_checks::api::{Library, breaches};

/// The released code, today's, and what must be said of it; nothing if it is compatible.
type Case = (&'static str, &'static str, &'static str);

/// Has each case in a module of its own, so that rustdoc runs only once.
fn library<'a>(cases: impl Iterator<Item = &'a str>) -> Library {
    let mut rustdoc = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/rustdoc-json"))
        .args(["-", "--crate-name=lib", "--edition=2024", "--out-dir=-"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    for (index, code) in cases.enumerate() {
        let input = rustdoc.stdin.as_mut().unwrap();
        writeln!(input, "pub mod case{index:02} {{ {code} }}").unwrap();
    }
    Library::parse(&rustdoc.wait_with_output().unwrap().stdout).unwrap()
}

fn check(cases: &[Case]) {
    let released = library(cases.iter().map(|case| case.0));
    let today = library(cases.iter().map(|case| case.1));
    let all = breaches(&released, &today);
    for (index, case @ (_, _, expected)) in cases.iter().enumerate() {
        let module = format!("case{index:02}");
        let found: Vec<_> = all.iter().filter(|it| it.contains(&module)).collect();
        let is_right = match *expected {
            "" => found.is_empty(),
            _ => found.iter().any(|breach| breach.contains(expected)),
        };
        assert!(is_right, "{case:#?} gave {found:#?}");
    }
}

#[test]
#[rustfmt::skip]
fn moves_and_additions_are_compatible() {
    check(&[
        ("pub struct S; pub fn f(a: S) {}", "mod m { pub struct T; } pub use m::T as S; pub const fn f(b: m::T) {}", ""),
        ("pub fn f() {}", "mod m { pub fn f() {} } pub use m::*; pub fn g() {}", ""),
        ("pub fn f(_: [u8; 4]) {}", "const N: usize = 4; pub type A = [u8; N]; pub fn f(_: A) {}", ""),
        ("pub const C: u8 = 1;", "pub const C: u8 = 2;", ""),
        ("pub struct S { pub a: u8, b: u8 }", "pub struct S { pub a: u8, pub c: u8, d: std::sync::Mutex<u8> }", ""),
        ("#[non_exhaustive] pub enum E { A }", "#[non_exhaustive] pub enum E { A, B }", ""),
        ("pub struct S(*mut u8);", "#[derive(Clone)] pub struct S(u8);", ""),
        ("pub struct S; impl S { pub fn f() {} pub(crate) fn g() {} }", "pub struct S; impl S {} impl S { pub fn f() {} }", ""),
        ("pub struct S; mod m { pub trait T {} impl T for super::S {} }", "pub struct S;", ""),
        ("pub struct S; const _: () = { struct P; impl From<P> for S { fn from(_: P) -> S { S } } };", "pub struct S;", ""),
        ("pub trait T {}", "pub trait T { fn f(&self) {} }", ""),
        ("", "#[non_exhaustive] pub struct S; mod m { pub struct Unreached; }", ""),
    ]);
}

#[test]
#[rustfmt::skip]
fn each_kind_of_break_is_named() {
    check(&[
        ("pub fn f() {}", "pub(crate) fn f() {}", "has lost its function f"),
        ("pub mod m { pub struct S; } pub use m::S;", "mod m { pub struct S; } pub use m::S;", "has lost its module m"),
        ("pub use std::io::Error;", "pub use std::fmt::Error;", "has lost its re-export Error"),
        ("pub fn f(_: u32) {}", "pub fn f(_: u64) {}", "f has changed"),
        ("pub fn f(_: Vec<&u8>) {}", "pub fn f(_: Vec<&mut u8>) {}", "f has changed"),
        ("pub fn f(_: std::io::Error) {}", "pub fn f(_: std::fmt::Error) {}", "f has changed"),
        ("pub struct A; pub struct B; pub fn f(_: A) {}", "pub struct A; pub struct B; pub fn f(_: B) {}", "f has changed"),
        ("pub fn f<T>(_: T) {}", "pub fn f<T: Send>(_: T) {}", "f has changed"),
        ("pub const fn f() {}", "pub fn f() {}", "f has changed"),
        ("pub const C: u32 = 1;", "pub const C: usize = 1;", "C has changed"),
        ("pub type A = [u8; 4];", "pub type A = [u8; 8];", "A has changed"),
        ("pub struct S { pub a: u8 }", "pub struct S { pub a: i8 }", "S::a has changed"),
        ("pub struct S { pub a: u8 }", "pub struct S { pub(crate) a: u8 }", "S has lost a"),
        ("pub struct S { pub a: u8 }", "pub struct S { pub a: u8, b: u8 }", "has gained b"),
        ("pub struct S(pub u8);", "#[non_exhaustive] pub struct S(pub u8);", "no longer be written out"),
        ("pub struct S;", "pub struct S {}", "no longer be written out"),
        ("pub enum E { A, B }", "pub enum E { A }", "E has lost B"),
        ("pub enum E { A }", "pub enum E { A, B }", "has gained B"),
        ("pub enum E { A, B }", "pub enum E { B, A }", "order"),
        ("pub enum E { A(u8) }", "pub enum E { A(u16) }", "E::A::0 has changed"),
        ("pub enum E { A { a: u8 } }", "pub enum E { A { a: u8, b: u8 } }", "has gained b"),
        ("pub struct S; impl S { pub fn f() {} }", "pub struct S; impl S { fn f() {} }", "S has lost f"),
        ("pub struct S; impl S { pub fn f(&self) {} }", "pub struct S; impl S { pub fn f(this: &Self) {} }", "S::f has changed"),
        ("#[derive(Clone)] pub struct S;", "pub struct S;", "impl of Clone"),
        ("pub struct S; impl From<S> for u8 { fn from(_: S) -> u8 { 0 } }", "pub struct S;", "impl of From"),
        ("pub struct S(u8);", "pub struct S(std::rc::Rc<u8>);", "impl of Send"),
        ("pub trait T { fn f(&self) {} }", "pub trait T { fn f(&self); }", "require f"),
        ("", "pub struct S(u8);", "S is new"),
        ("", "pub enum E {}", "E is new"),
    ]);
}

#[test]
#[rustfmt::skip]
fn a_type_without_a_path_may_change_only_its_name() {
    let released = "mod m { pub struct A { pub a: u8 } impl A { pub fn g(&self) {} } } pub fn f(_: m::A) {}";
    check(&[
        (released, "mod n { pub struct B { pub a: u8 } impl B { pub fn g(&self) {} } } pub fn f(_: n::B) {}", ""),
        (released, "mod m { pub struct A { pub a: u8 } } pub fn f(_: m::A) {}", "has lost g"),
        (released, "mod m { pub struct A { pub a: i8 } } pub fn f(_: m::A) {}", "::a has changed"),
        ("", "mod m { pub struct A; } pub fn f(_: m::A) {}", "is new"),
    ]);
}
