//! A front end that is a process of its own: it writes its standard input to the
//! device at the socket given, says so, and stays connected until it is killed.
//!
//! Given a FIFO too, it connects anew each time that is opened, and prints what it
//! wrote there.

use std::io::{Read, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use pagepress_tests::client;

fn main() -> Result<()> {
    let socket = PathBuf::from(
        std::env::args_os()
            .nth(1)
            .context("usage: front-end SOCKET")?,
    );
    let mut queue = client::connect(&socket, 1)?.remove(0);
    let (mut data, mut offset) = (Vec::new(), 0);
    while std::io::stdin().take(1 << 20).read_to_end(&mut data)? > 0 {
        queue.write(offset, &data)?;
        offset += data.len() as u64;
        data.clear();
    }
    println!("written");
    loop {
        let Some(fifo) = std::env::args_os().nth(2) else {
            std::thread::park();
            continue;
        };
        let mut reader = std::fs::File::create(fifo)?;
        drop(queue);
        queue = client::connect(&socket, 1)?.remove(0);
        reader.write_all(&queue.read(0, offset as usize)?)?;
        drop(reader);
        // Until the reader has seen the end, the FIFO would open again at once.
        std::thread::sleep(std::time::Duration::from_secs(1));
    }
}
