//! qemu-storage-daemon serving a raw file on tmpfs: an uncompressed RAM disk.

use std::fmt;
use std::fs::File;
use std::process::Command;

use anyhow::{Context, Result};
use pagepress_tests::host::server::Server;
use tempfile::TempDir;

const PROGRAM: &str = "qemu-storage-daemon";

/// As large as pagepress's device is by default. The file is sparse.
const DISK_BYTES: u64 = 4 << 30;

#[derive(Clone, Copy)]
pub struct Setting {
    aio: &'static str,
    iothread: bool,
}

impl Setting {
    pub fn all() -> impl Iterator<Item = Self> {
        ["threads", "io_uring", "native"]
            .into_iter()
            .flat_map(|aio| [false, true].map(|iothread| Self { aio, iothread }))
    }

    /// QEMU has native AIO only for direct I/O, which tmpfs accepts since Linux 6.6.
    fn file_options(self) -> String {
        let direct = if self.aio == "native" {
            ",cache.direct=on"
        } else {
            ""
        };
        format!("aio={}{direct}", self.aio)
    }
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let iothread = if self.iothread { ", iothread" } else { "" };
        write!(f, "`{}`{iothread}", self.file_options())
    }
}

/// The program's name and version, in its own words.
pub fn version() -> Result<String> {
    let output = Command::new(PROGRAM)
        .arg("--version")
        .output()
        .with_context(|| format!("cannot run {PROGRAM}; scripts/bench fetches it"))?;
    let text = String::from_utf8_lossy(&output.stdout);
    Ok(text.lines().next().unwrap_or(PROGRAM).to_owned())
}

/// Serves an empty disk. Fails with the program's words if the setting does not work here.
pub fn spawn(setting: Setting) -> Result<Server> {
    let dir = TempDir::with_prefix_in("pagepress-peer-", "/dev/shm")?;
    File::create(dir.path().join("disk"))?.set_len(DISK_BYTES)?;

    let mut command = Command::new(PROGRAM);
    command.args(["--pidfile", "pid"]);
    // The file node is exported as it is, which spares the peer a format layer.
    command.arg("--blockdev").arg(format!(
        "file,node-name=disk,filename=disk,{}",
        setting.file_options()
    ));
    let mut export = String::from("vhost-user-blk,id=export,node-name=disk,writable=on");
    export += ",addr.type=unix,addr.path=socket";
    if setting.iothread {
        command.args(["--object", "iothread,id=io"]);
        export += ",iothread=io,fixed-iothread=on";
    }
    command.args(["--export", &export]);
    Server::spawn(PROGRAM, &mut command, dir)
}
