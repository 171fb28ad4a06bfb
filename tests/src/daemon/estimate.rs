//! Running `pagepress estimate`.

use anyhow::{Result, ensure};
use serde_json::Value;

use crate::host::built;
use crate::host::command::isolated;

/// Its JSON. Fails unless it succeeds and shows progress.
pub fn estimate(args: &[&str]) -> Result<Value> {
    let output = isolated(built::daemon()?)?
        .args(["estimate", "--json"])
        .args(args)
        .output()?;
    let stderr = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success() && stderr.contains("packed..."),
        "{stderr}"
    );
    Ok(serde_json::from_slice(&output.stdout)?)
}

/// Panics if there is no such figure.
pub fn figure(json: &Value, codec: &str, key: &str) -> f64 {
    let mut rows = json["codecs"].as_array().into_iter().flatten();
    rows.find(|row| row["codec"] == codec)
        .and_then(|row| row[key].as_f64())
        .unwrap_or_else(|| panic!("no {key} for {codec} in {json}"))
}
