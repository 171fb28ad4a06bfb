//! Reading a QEMU command line.

use std::collections::HashMap;

use serde_json::Value;

/// The keys of one option. Its leading word, such as a device's driver, is under `""`.
#[derive(Debug, Default)]
pub struct Options(HashMap<String, String>);

impl Options {
    /// As `a,b=c`, or as the JSON that libvirt writes.
    fn parse(text: &str) -> Self {
        let mut keys = HashMap::new();
        if let Ok(Value::Object(object)) = serde_json::from_str(text) {
            for (key, value) in object {
                let key = if key == "qom-type" || key == "driver" {
                    String::new()
                } else {
                    key
                };
                keys.insert(
                    key,
                    value
                        .as_str()
                        .map_or_else(|| value.to_string(), str::to_owned),
                );
            }
            return Self(keys);
        }
        // No argument can hold a NUL, so that can stand for a doubled comma.
        for (index, part) in text.replace(",,", "\0").split(',').enumerate() {
            let (key, value) = match part.split_once('=') {
                Some(("qom-type" | "driver", value)) => ("", value),
                Some(pair) => pair,
                None if index == 0 => ("", part),
                None => (part, "on"),
            };
            keys.insert(key.to_owned(), value.replace('\0', ","));
        }
        Self(keys)
    }

    pub fn kind(&self) -> &str {
        self.get("").unwrap_or_default()
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(String::as_str)
    }

    pub fn switch(&self, key: &str) -> Option<bool> {
        Some(matches!(self.get(key)?, "on" | "yes" | "true" | "y"))
    }
}

pub struct CommandLine(pub Vec<String>);

impl CommandLine {
    /// Each use of an option that goes by one of `names`.
    pub fn all(&self, names: &[&str]) -> Vec<Options> {
        let is_named =
            |word: &str| word.starts_with('-') && names.contains(&word.trim_start_matches('-'));
        self.0
            .windows(2)
            .filter(|pair| is_named(&pair[0]))
            .map(|pair| Options::parse(&pair[1]))
            .collect()
    }

    pub fn with_id(&self, option: &str, id: &str) -> Option<Options> {
        self.all(&[option])
            .into_iter()
            .find(|options| options.get("id") == Some(id))
    }
}
