//! Reading a TOML table as flags, with the line of each mistake.

use std::error::Error as _;
use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Arg, ArgAction, Args, Command};
use toml::de::{DeTable, DeValue};

use crate::cli::output::format::one_line;

/// A line, and what is wrong there.
type Mistake = (usize, String);

pub struct Source<'a> {
    pub text: &'a str,
    /// What relative paths start from.
    pub folder: PathBuf,
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub key: &'a str,
    pub value: &'a DeValue<'a>,
    pub line: usize,
}

fn command<T: Args>() -> Command {
    T::augment_args(Command::new("pagepress").no_binary_name(true))
}

pub fn keys<T: Args>() -> Vec<String> {
    command::<T>()
        .get_arguments()
        .filter_map(Arg::get_long)
        .map(str::to_owned)
        .collect()
}

impl Source<'_> {
    pub fn line(&self, offset: usize) -> usize {
        1 + self
            .text
            .bytes()
            .take(offset)
            .filter(|&byte| byte == b'\n')
            .count()
    }

    /// In the order of their lines.
    pub fn entries<'a>(&self, table: &'a DeTable<'a>) -> Vec<Entry<'a>> {
        let entries = table.iter().map(|(key, value)| Entry {
            key: key.get_ref(),
            value: value.get_ref(),
            line: self.line(key.span().start),
        });
        let mut entries: Vec<_> = entries.collect();
        entries.sort_by_key(|entry| entry.line);
        entries
    }

    pub fn table<'a>(&self, entry: &Entry<'a>, form: &str) -> Result<Vec<Entry<'a>>, Mistake> {
        match entry.value {
            DeValue::Table(table) => Ok(self.entries(table)),
            _ => Err((
                entry.line,
                format!("{} must be a table: write {form}", entry.key),
            )),
        }
    }

    /// `also` are keys that the caller has taken. Those of `elsewhere` belong at `place`.
    pub fn parse<T: Args>(
        &self,
        entries: &[Entry<'_>],
        also: &[&str],
        elsewhere: Vec<String>,
        place: &str,
    ) -> Result<T, Mistake> {
        let mut command = command::<T>();
        let mut flags = Vec::new();
        for entry in entries {
            let Some(arg) = command
                .get_arguments()
                .find(|arg| arg.get_long() == Some(entry.key))
            else {
                let known = keys::<T>()
                    .into_iter()
                    .chain(also.iter().map(|&key| key.to_owned()));
                return Err((entry.line, unknown(entry.key, known, &elsewhere, place)));
            };
            let values = match (arg.get_action(), entry.value) {
                (ArgAction::Append, DeValue::Array(list)) => {
                    list.iter().map(|item| item.get_ref()).collect()
                }
                (_, value) => vec![value],
            };
            for value in values {
                let flag = self.flag(arg, &Entry { value, ..*entry });
                flags.extend(flag.map_err(|cause| (entry.line, cause))?);
            }
            // Parsed as it grows, so that an error is this line's.
            if let Err(error) = command.try_get_matches_from_mut(&flags) {
                let cause = match (error.source(), entry.value) {
                    (Some(cause), DeValue::String(text)) => {
                        format!("{} cannot be {text:?}: {cause}", entry.key)
                    }
                    (Some(cause), _) => format!("{}: {cause}", entry.key),
                    (None, _) => one_line(&error.to_string()).replace("--", ""),
                };
                return Err((entry.line, cause));
            }
        }
        let matches = command.try_get_matches_from(flags);
        matches
            .and_then(|matches| T::from_arg_matches(&matches))
            .map_err(|error| (1, error.to_string()))
    }

    /// `None` for a switch that is off.
    fn flag(&self, arg: &Arg, entry: &Entry<'_>) -> Result<Option<OsString>, String> {
        let key = entry.key;
        let mut flag = OsString::from(format!("--{key}"));
        let is_path = arg
            .get_value_names()
            .is_some_and(|names| ["PATH", "DIR", "FILE"].contains(&names[0].as_str()));
        let value: OsString = match (arg.get_action().takes_values(), entry.value) {
            (false, DeValue::Boolean(on)) => return Ok(on.then_some(flag)),
            (false, _) => return Err(format!("{key} takes true or false, without quotes")),
            (true, DeValue::String(text)) if is_path && !text.is_empty() => {
                self.folder.join(&**text).into()
            }
            (true, DeValue::String(text)) => text.trim().into(),
            (true, DeValue::Integer(number)) if number.radix() == 10 && !is_path => {
                number.as_str().into()
            }
            (true, _) => return Err(format!("{key} takes a value in quotes")),
        };
        flag.push("=");
        flag.push(value);
        Ok(Some(flag))
    }
}

fn unknown(
    key: &str,
    known: impl Iterator<Item = String>,
    elsewhere: &[String],
    place: &str,
) -> String {
    if elsewhere.iter().any(|other| other == key) {
        return format!("{key} belongs in {place}");
    }
    let plain = key.to_lowercase().replace('_', "-");
    let scored = known.map(|known| (strsim::jaro_winkler(&plain, &known), known));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, best)) if score > 0.75 => {
            format!("unknown key {key:?}; did you mean {best:?}?")
        }
        _ => format!("unknown key {key:?}; the keys are the flags of `pagepress serve --help`"),
    }
}
