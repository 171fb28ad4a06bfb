//! `pagepress estimate` says what the daemon would do.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use anyhow::Result;
use pagepress_tests::client::pages;
use pagepress_tests::daemon::estimate::{estimate, figure};
use pagepress_tests::host::built;
use pagepress_tests::host::command::{allow_inspection, isolated};
use pagepress_tests::verify::steps::{metric, wait_until_packed, with_client};

#[test]
fn the_estimate_for_a_file_is_what_the_daemon_then_holds() -> Result<()> {
    let (file, data) = (tempfile::NamedTempFile::new()?, pages::mixed(1, 1024));
    fs::write(&file, &data)?;
    let json = estimate(&[file.path().to_str().unwrap()])?;
    assert_eq!(
        (&json["pages"], &json["sampled_pages"]),
        (&1024.into(), &1024.into())
    );
    let fast = [
        "lz64", "lz4", "zstd", "lzo", "wkdm", "wk4x4", "wk64", "wk64,lz4",
    ]
    .map(|codec| (codec, codec, "never"));
    for (row, codec, after) in fast.into_iter().chain([("packed", "lz64", "0s")]) {
        let (daemon, mut queue) = with_client(&["--codec", codec, "--recompress-after", after])?;
        queue.write(0, &data)?;
        if after != "never" {
            wait_until_packed(&daemon)?;
        }
        assert!(queue.read(0, data.len())? == data);
        let held = (metric(&daemon, "pagepress_tier_bytes")? + 8 * 1024) as f64;
        let estimated = figure(&json, row, "ram_bytes");
        assert!(
            (estimated / held - 1.0).abs() < 0.03,
            "{row}: {estimated} against {held}"
        );
    }
    Ok(())
}

#[test]
fn a_running_process_is_sampled_and_not_disturbed() -> Result<()> {
    // The shell holds 16 MiB of text.
    let script = "text=$(seq 2300000); echo ready; read -r _; echo ${#text}";
    let mut shell = allow_inspection(&mut isolated("sh")?)
        .args(["-c", script])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    let mut lines = BufReader::new(shell.stdout.take().unwrap()).lines();
    lines.next();
    let json = estimate(&["--pid", &shell.id().to_string(), "--sample", "2M"])?;
    shell.wait()?;
    assert_eq!(lines.next().unwrap()?, "17288895");
    assert!(
        json["pages"].as_u64() > Some(4000) && json["sampled_pages"].as_u64() < Some(1000),
        "{json}"
    );
    assert!(
        figure(&json, "zstd", "ratio") > 2.0 && figure(&json, "zstd", "compress_us") > 0.0,
        "{json}"
    );
    Ok(())
}

#[test]
fn what_cannot_be_estimated_gets_one_line_that_says_why() -> Result<()> {
    let mut small = allow_inspection(&mut isolated("cat")?)
        .stdin(Stdio::piped())
        .spawn()?;
    let pid = small.id().to_string();
    for (args, cause) in [
        (&[][..], "required"),
        (&["/dev/null"], "shorter than one"),
        (&["/"], "directory"),
        (&["--pid", "0"], "no process 0"),
        (&["--qemu", &pid], "no guest RAM"),
    ] {
        let output = isolated(built::daemon()?)?
            .arg("estimate")
            .args(args)
            .output()?;
        let stderr = String::from_utf8(output.stderr)?;
        assert!(
            !output.status.success() && stderr.lines().count() == 1 && stderr.contains(cause),
            "{stderr}"
        );
    }
    small.wait()?;
    Ok(())
}
