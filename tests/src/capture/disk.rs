//! Input for a guest's data disk.

use std::io::Write;

use anyhow::Result;
use tempfile::NamedTempFile;

use super::inputs::orders;

/// Text for that many MiB is made, and each further copy has other letters.
const TEXT_MIB: usize = 16;

/// A disk of `mib` that holds a shop's orders, with no two blocks alike.
pub fn text_disk(mib: usize) -> Result<NamedTempFile> {
    let mut text = orders(1, TEXT_MIB * 3000).into_bytes();
    text.resize(TEXT_MIB << 20, b'\n');
    let mut file = NamedTempFile::new_in("/var/tmp")?;
    for done in (0..mib).step_by(TEXT_MIB) {
        file.write_all(&text[..(mib - done).min(TEXT_MIB) << 20])?;
        for letter in text.iter_mut().filter(|byte| byte.is_ascii_lowercase()) {
            *letter = b'a' + (*letter - b'a' + 1) % 26;
        }
    }
    Ok(file)
}
