//! A front end that is a process of its own: it writes its standard input to the
//! device at the socket given, says so, and stays connected until it is killed.

use std::io::Read;
use std::path::PathBuf;

use anyhow::{Context, Result};
use pagepress_tests::client;

fn main() -> Result<()> {
    let socket = PathBuf::from(
        std::env::args_os()
            .nth(1)
            .context("usage: front-end SOCKET")?,
    );
    let mut data = Vec::new();
    std::io::stdin().read_to_end(&mut data)?;
    let mut queues = client::connect(&socket, 1)?;
    queues[0].write(0, &data)?;
    println!("written");
    loop {
        std::thread::park();
    }
}
