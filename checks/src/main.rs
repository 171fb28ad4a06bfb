//! `compare-api RELEASED.json TODAY.json` lists what today's library has broken.

use std::error::Error;
use std::process::ExitCode;

use pagepress_checks::api::{Library, breaches};

fn main() -> Result<ExitCode, Box<dyn Error>> {
    let paths: Vec<_> = std::env::args().skip(1).collect();
    let [released, today] = &paths[..] else {
        return Err("usage: compare-api RELEASED.json TODAY.json".into());
    };
    let read = |path: &String| -> Result<_, Box<dyn Error>> {
        let json = std::fs::read(path).map_err(|error| format!("cannot read {path}: {error}"))?;
        Ok(Library::parse(&json)?)
    };
    let breaches = breaches(&read(released)?, &read(today)?);
    breaches.iter().for_each(|breach| eprintln!("{breach}"));
    Ok(ExitCode::from(u8::from(!breaches.is_empty())))
}
