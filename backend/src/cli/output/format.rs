//! Names, numbers and messages, as people and shells read them.

use std::borrow::Cow;

/// Rounded to three figures or so.
pub fn size<T: Into<i128>>(bytes: T) -> String {
    let bytes = bytes.into() as f64;
    let power = (bytes.abs().max(1024.0).log2() / 10.0).min(4.0) as i32;
    let value = bytes / 1024f64.powi(power);
    let decimals = usize::from(value.abs() < 99.95 && value.fract() != 0.0);
    format!(
        "{value:.decimals$} {}iB",
        ["K", "M", "G", "T"][power as usize - 1]
    )
}

pub fn time(seconds: f64) -> String {
    match seconds {
        ..1e-3 => format!("{:.0} µs", (seconds * 1e6).max(1.0)),
        ..1.0 => format!("{:.1} ms", seconds * 1e3),
        _ => format!("{seconds:.0} s"),
    }
}

/// With nothing left that a terminal or a log would act on.
pub fn plain(text: &str) -> Cow<'_, str> {
    if !text.contains(char::is_control) {
        return text.into();
    }
    let escape = |c: char| {
        if c.is_control() {
            c.escape_default().to_string()
        } else {
            c.to_string()
        }
    };
    text.chars().map(escape).collect::<String>().into()
}

/// One word to a POSIX shell.
pub fn quoted(word: &str) -> Cow<'_, str> {
    if !word.is_empty()
        && word
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_./=,:+@%".contains(c))
    {
        word.into()
    } else {
        format!("'{}'", word.replace('\'', r"'\''")).into()
    }
}

/// clap's complaint and its tip, without the usage text.
pub fn one_line(message: &str) -> String {
    let paragraphs = message.trim_start_matches("error: ").split("\n\n");
    (paragraphs.take_while(|text| !text.starts_with("Usage:") && !text.starts_with("For more")))
        .map(|text| text.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect::<Vec<_>>()
        .join("; ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_rounded_in_the_unit_that_suits() {
        let sizes = [0, 1536, 4 << 30, -(3 << 19), (200 << 20) + 1, 1 << 52].map(size::<i64>);
        assert_eq!(
            sizes,
            [
                "0 KiB", "1.5 KiB", "4 GiB", "-1.5 MiB", "200 MiB", "4096 TiB"
            ]
        );
    }
}
