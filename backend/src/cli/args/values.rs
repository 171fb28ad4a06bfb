//! Sizes, times and addresses as people type them.

use std::collections::HashMap;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::LazyLock;
use std::time::Duration;

use crate::cache;
use crate::codec::PAGE_SIZE;
use crate::control::{Reserve, ordinary_ram};
use crate::store::{ByteCount, MAX_CAPACITY, MAX_TIER_SIZE, MIN_TIER_SIZE};
use crate::sys::sync::Mutex;

pub fn size(text: &str) -> Result<ByteCount, String> {
    (parse_size::Config::new()
        .with_binary()
        .parse_size(text.split_whitespace().collect::<Vec<_>>().join(" "))
        .map(ByteCount))
    .map_err(|_| "expected a size such as 512M or 4GiB".to_owned())
}

pub fn capacity(text: &str) -> Result<ByteCount, String> {
    let size = within(size(text)?, ByteCount::of_pages(1), MAX_CAPACITY)?;
    match size.0 % PAGE_SIZE as u64 {
        0 => Ok(size),
        _ => Err("the size must be a multiple of 4K".to_owned()),
    }
}

/// A cap on the pool or the spill. One that is too high to reach is no error.
pub fn tier_size(text: &str) -> Result<ByteCount, String> {
    within(size(text)?.min(MAX_TIER_SIZE), MIN_TIER_SIZE, MAX_TIER_SIZE)
}

pub fn pool_max(text: &str) -> Result<ByteCount, String> {
    if !text.trim().ends_with('%') {
        return tier_size(text);
    }
    Ok(of_host_ram(text)?.clamp(MIN_TIER_SIZE, MAX_TIER_SIZE))
}

/// 0 is for no cache.
pub fn cache_size(text: &str) -> Result<ByteCount, String> {
    match size(text)? {
        ByteCount(0) => Ok(ByteCount(0)),
        size => within(size, MIN_TIER_SIZE, cache::MAX_SIZE).and_then(|_| capacity(text)),
    }
}

/// Under 1M, it holds nothing.
pub fn cache_max(text: &str) -> Result<ByteCount, String> {
    match text.trim() {
        "0%" => Ok(ByteCount(0)),
        text if text.ends_with('%') => of_host_ram(text),
        text => Ok(size(text)?.min(MAX_TIER_SIZE)),
    }
}

fn of_host_ram(percentage: &str) -> Result<ByteCount, String> {
    Ok(ByteCount(
        (ordinary_ram().0 as f64 * share(percentage)?) as u64,
    ))
}

pub fn budget(text: &str) -> Result<ByteCount, String> {
    within(size(text)?, ByteCount(16 << 20), ByteCount(1 << 50))
}

pub fn total_budget(text: &str) -> Result<ByteCount, String> {
    match text.trim().ends_with('%') {
        true => of_host_ram(text),
        false => budget(text),
    }
}

/// `None` is `none`.
#[derive(Clone, Copy)]
pub struct Limit(pub Option<ByteCount>);

pub fn or_none(
    parse: fn(&str) -> Result<ByteCount, String>,
) -> impl Fn(&str) -> Result<Limit, String> + Clone {
    move |text| Ok(Limit((text != "none").then(|| parse(text)).transpose()?))
}

pub fn memory(text: &str) -> Result<ByteCount, String> {
    let size =
        budget(text).map_err(|cause| format!("{cause}; a number without a unit is in bytes"))?;
    Some(size)
        .filter(|size| size.0.is_multiple_of(1 << 20))
        .ok_or("the size must be a multiple of 1M".to_owned())
}

pub fn reserve(text: &str) -> Result<Reserve, String> {
    match text.trim() {
        "0%" => Ok(Reserve::Share(0.0)),
        text if text.ends_with('%') => share(text).map(Reserve::Share),
        text => size(text).map(Reserve::Bytes),
    }
}

/// A percentage, as a fraction.
pub fn share(text: &str) -> Result<f64, String> {
    let percent = text
        .trim()
        .strip_suffix('%')
        .and_then(|number| number.trim().parse::<f64>().ok());
    let percent = percent.filter(|percent| (0.001..=100.0).contains(percent));
    Ok(percent.ok_or("expected a percentage such as 25%, over 0 and at most 100")? / 100.0)
}

/// A fraction. `None` is `none`.
#[derive(Clone, Copy)]
pub struct Slowdown(pub Option<f64>);

pub fn slowdown(text: &str) -> Result<Slowdown, String> {
    if text.trim() == "none" {
        return Ok(Slowdown(None));
    }
    let share = share(text).map_err(|_| "expected a percentage over 0, such as 1%, or none")?;
    Ok(Slowdown(Some(share)))
}

/// `None` is never.
#[derive(Clone, Copy)]
pub struct Age(pub Option<Duration>);

pub fn age(text: &str) -> Result<Age, String> {
    // No host stays up this long, and a sum with it cannot overflow.
    let longest = Duration::from_secs(u32::MAX.into());
    Ok(Age(if text.trim() == "never" {
        None
    } else {
        Some(time(text)?.min(longest))
    }))
}

pub fn group(text: &str) -> Result<u32, String> {
    // At a reload, the sandbox may keep the system's group database out of reach.
    static KNOWN: LazyLock<Mutex<HashMap<String, u32>>> = LazyLock::new(Mutex::default);
    let named = nix::unistd::Group::from_name(text).ok().flatten();
    let id = (named.map(|group| group.gid.as_raw()))
        .or_else(|| KNOWN.lock().get(text).copied())
        .or(text.parse().ok())
        .ok_or("there is no such group")?;
    KNOWN.lock().insert(text.to_owned(), id);
    Ok(id)
}

fn within(size: ByteCount, min: ByteCount, max: ByteCount) -> Result<ByteCount, String> {
    if (min..=max).contains(&size) {
        Ok(size)
    } else {
        Err(format!("the size must be from {min} to {max}"))
    }
}

pub fn time(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text.trim())
        .map_err(|_| "expected a time such as 50us, 30s or 5m".to_owned())
}

pub fn poll_max(text: &str) -> Result<Duration, String> {
    Some(time(text)?)
        .filter(|&time| time <= Duration::from_millis(10))
        .ok_or("the time must be at most 10ms".to_owned())
}

pub fn address(text: &str) -> Result<SocketAddr, String> {
    (text
        .to_socket_addrs()
        .ok()
        .and_then(|mut found| found.next()))
    .ok_or("expected an address and a port, such as 127.0.0.1:9477".to_owned())
}

/// The name is looked up at each use.
pub fn peer(text: &str) -> Result<String, String> {
    let is_host = |host: &str| {
        !host.is_empty()
            && host
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
    };
    let is_named = (text.rsplit_once(':'))
        .is_some_and(|(host, port)| is_host(host) && port.parse::<u16>().is_ok());
    match is_named || text.parse::<SocketAddr>().is_ok() {
        true => Ok(text.to_owned()),
        false => {
            Err("expected one host and its port, such as host2:9478 or [fd00::2]:9478".to_owned())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_size_is_in_powers_of_1024() {
        for text in [
            "4G",
            "4g",
            "4GB",
            "4GiB",
            "4 GiB",
            "4096M",
            "4294967296",
            " 4G ",
        ] {
            assert_eq!(capacity(text), Ok(ByteCount(4 << 30)), "{text}");
        }
        assert_eq!(size("1.5M"), Ok(ByteCount(1536 << 10)));
    }

    #[test]
    fn impossible_sizes_are_refused() {
        for text in ["", "0", "-1G", "4097", "9T", "4X", "99999999999999999999"] {
            assert!(capacity(text).is_err(), "{text}");
        }
        for text in ["0%", "101%", "nan%", "%", "512K"] {
            assert!(pool_max(text).is_err(), "{text}");
        }
    }
}
