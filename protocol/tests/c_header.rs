//! The C compiler checks the guest driver's header against the Rust definitions.

use std::io::Write;
use std::mem::offset_of;
use std::process::{Command, Stdio};

use pagepress_protocol::extension::*;
use pagepress_protocol::{MAX_RANGES, PAGE_SIZE};

const HEADER: &str = include_str!("../../guest-driver/protocol.h");

macro_rules! layout {
    ($c:literal, $rust:ident, $($field:ident),*) => {{
        let $rust { $($field,)* .. } = $rust::default();
        assert_eq!(0 $(+ size_of_val(&$field))*, size_of::<$rust>(), "a field is left out");
        let mut facts = vec![(format!("sizeof(struct {})", $c), size_of::<$rust>() as u64)];
        $(
            let name = stringify!($field);
            facts.push((format!("__builtin_offsetof(struct {}, {name})", $c), offset_of!($rust, $field) as u64));
            facts.push((format!("sizeof(((struct {} *)0)->{name})", $c), size_of_val(&$field) as u64));
        )*
        facts
    }};
}

#[test]
fn the_c_header_agrees_on_every_constant_and_field() {
    let constants = [
        ("SLOT_SIZE", PAGE_SIZE as u64),
        ("MAGIC", MAGIC),
        ("VERSION", VERSION.into()),
        ("MAX_RUNS", MAX_RANGES as u64),
        ("T_HELLO", T_HELLO.into()),
        ("T_FREE", T_FREE.into()),
        ("T_REPORT", T_REPORT.into()),
        ("T_URGENT_READ", T_URGENT_READ.into()),
        ("T_CACHE_READ", T_CACHE_READ.into()),
        ("T_CACHE_WRITE", T_CACHE_WRITE.into()),
        ("T_CACHE_FORGET", T_CACHE_FORGET.into()),
        ("CACHE_WINDOW", CACHE_WINDOW.into()),
        ("C_PRESENT", C_PRESENT.into()),
        ("F_FREE", F_FREE.into()),
        ("F_REPORT", F_REPORT.into()),
        ("F_URGENT_READ", F_URGENT_READ.into()),
        ("A_RELEASE", A_RELEASE.into()),
        ("A_DOZE", A_DOZE.into()),
        ("DOZE_INTERVALS", DOZE_INTERVALS.into()),
        ("S_PENDING", S_PENDING.into()),
    ];
    let layouts = [
        layout!(
            "pagepress_hello",
            Hello,
            magic,
            version,
            features,
            report_interval_ms,
            reserved
        ),
        layout!("pagepress_run", Run, first, count),
        layout!(
            "pagepress_report",
            Report,
            total_bytes,
            available_bytes,
            major_faults,
            file_refaults,
            direct_scans,
            oom_kills
        ),
        layout!(
            "pagepress_details",
            Details,
            stall_us,
            read_wait_us,
            anon_bytes,
            file_evictions,
            room_bytes,
            reclaimed_bytes
        ),
        layout!("pagepress_advice", Advice, flags, spare_slots),
        layout!(
            "pagepress_cache_request",
            CacheRequest,
            disk,
            window,
            blocks,
            held,
            disk_ns,
            reserved
        ),
        layout!(
            "pagepress_cache_reply",
            CacheReply,
            flags,
            done,
            wanted,
            unfit,
            rest
        ),
    ];
    // One more for the include guard.
    assert_eq!(HEADER.matches("#define").count(), constants.len() + 1);
    assert_eq!(HEADER.matches("\nstruct ").count(), layouts.len());

    let constants = constants.map(|(name, value)| (format!("PAGEPRESS_{name}"), value));
    let mut source = HEADER.to_owned();
    for (expression, value) in constants.into_iter().chain(layouts.concat()) {
        source += &format!("_Static_assert({expression} == {value}ULL, \"{expression}\");\n");
    }
    let mut cc = Command::new("cc")
        .args(["-fsyntax-only", "-xc", "-"])
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    cc.stdin
        .take()
        .unwrap()
        .write_all(source.as_bytes())
        .unwrap();
    assert!(cc.wait().unwrap().success());
}
