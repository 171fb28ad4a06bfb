//! `pagepress doctor`.

mod command_line;
mod guest;
mod host;

use std::io::Write;
use std::path::Path;

use serde::Serialize;

use super::args::DoctorArgs;
use super::discover::selection::Subjects;
use super::output::format::plain;
use crate::control::Failure;

#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Level {
    Ok,
    /// It works, at a cost or a risk.
    Warning,
    Problem,
}

#[derive(Debug, Serialize)]
struct Finding {
    check: &'static str,
    level: Level,
    finding: String,
    fix: Option<String>,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    fn add(&mut self, check: &'static str, level: Level, finding: String, fix: Option<String>) {
        // Many VMs share a folder, and need hear of it only once.
        if self.0.iter().all(|other| other.finding != finding) {
            self.0.push(Finding {
                check,
                level,
                finding,
                fix,
            });
        }
    }

    fn ok(&mut self, check: &'static str, finding: impl Into<String>) {
        self.add(check, Level::Ok, finding.into(), None);
    }

    fn warn(&mut self, check: &'static str, finding: impl Into<String>, fix: impl Into<String>) {
        self.add(check, Level::Warning, finding.into(), Some(fix.into()));
    }

    fn problem(&mut self, check: &'static str, finding: impl Into<String>, fix: impl Into<String>) {
        self.add(check, Level::Problem, finding.into(), Some(fix.into()));
    }
}

pub fn run(args: &DoctorArgs) -> Result<(), Failure> {
    let subjects = Subjects::find(&args.subject)?;
    let mut findings = Findings::default();
    if subjects.vms.is_empty() {
        findings.warn(
            "daemon",
            "no VM is being served, so the default places are checked",
            "start the daemon and add a VM, or pass --config",
        );
        host::check(
            &Subjects::as_if_served("--socket-path", Path::new("/tmp/vm.sock"))?,
            &mut findings,
        );
    } else {
        host::check(&subjects, &mut findings);
    }
    if let Some(qemu) = guest::Qemu::given(args)? {
        qemu.check(&subjects.vms, &mut findings);
    }

    let mut out = std::io::stdout().lock();
    if args.json {
        writeln!(out, "{}", serde_json::json!({ "findings": findings.0 }))?;
    } else {
        for Finding {
            level,
            finding,
            fix,
            ..
        } in &findings.0
        {
            writeln!(
                out,
                "{:<8} {}",
                format!("{level:?}").to_lowercase(),
                plain(finding)
            )?;
            if let Some(fix) = fix {
                writeln!(out, "         fix: {}", plain(fix))?;
            }
        }
    }
    match findings
        .0
        .iter()
        .filter(|finding| finding.level == Level::Problem)
        .count()
    {
        0 => Ok(()),
        1 => Err("found a problem".into()),
        count => Err(format!("found {count} problems").into()),
    }
}
