#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| pagepress::properties::peers(input));
