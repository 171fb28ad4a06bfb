//! What daemons say to each other. On the link, each message follows its length (4).
//!
//! ```text
//! hello    1 | version (2) | store format (4) | purpose (1) | proof, unless it is to follow | name
//! absent   2
//! refused  3 | why
//! offer    4 | slots (4) | pages (8) | is running (1)
//! pull     5
//! batch    6 | frames
//! level    7
//! whole    8 | history
//! have     9
//! want    10 | proof
//! ```
//!
//! A hello's first three bytes, and a refusal, stay as they are in every version.

use std::io;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, TryFromBytes};

use crate::store::FORMAT_VERSION;
use crate::store::lineage::{History, Proof};
use crate::store::transfer::MAX_BATCH;

pub const VERSION: u16 = 1;
pub const MAX_MESSAGE: usize = 1 + MAX_BATCH;
/// So much of a peer's words goes into the log.
const MAX_WORDS: usize = 300;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    /// A front end has connected, and may be about to receive this VM.
    Follow,
    /// A guest waits for these pages.
    Fetch(Proof),
    /// It has them.
    Arrived(Proof),
}

#[derive(Clone, Copy, Debug, Immutable, IntoBytes, PartialEq, TryFromBytes)]
#[repr(C)]
pub struct Offer {
    pub slots: U32,
    pub pages: U64,
    pub is_running: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Message<'a> {
    Hello(Purpose, &'a str),
    /// A hello that we cannot serve, and why. It is never sent.
    Foreign(String),
    Absent,
    Refused(String),
    Offer(Offer),
    Pull,
    Batch(&'a [u8]),
    /// From the source: little is left to send. The destination repeats it, to show that it lives.
    Level,
    /// The batches so far make up these generations.
    Whole(History),
    /// The answer to that.
    Have,
    /// The guest that was followed has resumed.
    Want(Proof),
}

impl<'a> Message<'a> {
    pub fn encode(&self) -> Vec<u8> {
        let join = |kind: u8, body: &[u8]| [&[kind], body].concat();
        match self {
            Self::Hello(purpose, name) => {
                let purpose = match purpose {
                    Purpose::Follow => vec![0],
                    Purpose::Fetch(proof) => join(1, proof.as_bytes()),
                    Purpose::Arrived(proof) => join(2, proof.as_bytes()),
                };
                let (version, format) = (VERSION.to_le_bytes(), FORMAT_VERSION.to_le_bytes());
                join(
                    1,
                    &[&version[..], &format, &purpose, name.as_bytes()].concat(),
                )
            }
            Self::Absent => vec![2],
            Self::Foreign(why) | Self::Refused(why) => join(3, why.as_bytes()),
            Self::Offer(offer) => join(4, offer.as_bytes()),
            Self::Pull => vec![5],
            Self::Batch(frames) => join(6, frames),
            Self::Level => vec![7],
            Self::Whole(history) => join(8, &history.encode()),
            Self::Have => vec![9],
            Self::Want(proof) => join(10, proof.as_bytes()),
        }
    }

    pub fn decode(bytes: &'a [u8]) -> io::Result<Self> {
        let message = match bytes {
            [1, body @ ..] => Self::decode_hello(body),
            [2] => Some(Self::Absent),
            [3, why @ ..] => {
                let why = String::from_utf8_lossy(why);
                let words = why.chars().filter(|c| !c.is_control()).take(MAX_WORDS);
                Some(Self::Refused(words.collect()))
            }
            [4, offer @ ..] => Offer::try_read_from_bytes(offer).ok().map(Self::Offer),
            [5] => Some(Self::Pull),
            [6, frames @ ..] => Some(Self::Batch(frames)),
            [7] => Some(Self::Level),
            [8, history @ ..] => History::decode(history).map(Self::Whole),
            [9] => Some(Self::Have),
            [10, proof @ ..] => Proof::try_read_from_bytes(proof).ok().map(Self::Want),
            _ => None,
        };
        message.ok_or_else(|| io::Error::other("it sent a malformed message"))
    }

    fn decode_hello(body: &'a [u8]) -> Option<Self> {
        let (version, rest) = U16::read_from_prefix(body).ok()?;
        if version != VERSION {
            return Some(Self::Foreign(format!(
                "the source speaks version {VERSION} of the peer protocol, and the destination {version}"
            )));
        }
        let (format, rest) = U32::read_from_prefix(rest).ok()?;
        if format < FORMAT_VERSION {
            return Some(Self::Foreign(format!(
                "the source stores format {FORMAT_VERSION}, and the destination knows only {format}; upgrade it"
            )));
        }
        let proof = |bytes: &'a [u8]| Proof::try_read_from_prefix(bytes).ok();
        let (purpose, name) = match rest {
            [0, name @ ..] => (Purpose::Follow, name),
            [1, rest @ ..] => proof(rest).map(|(proof, name)| (Purpose::Fetch(proof), name))?,
            [2, rest @ ..] => proof(rest).map(|(proof, name)| (Purpose::Arrived(proof), name))?,
            _ => return None,
        };
        Some(Self::Hello(purpose, str::from_utf8(name).ok()?))
    }

    /// For a message that has no place where it came.
    pub fn unexpected(self) -> io::Error {
        io::Error::other(match self {
            Self::Refused(why) => format!("it refused: {why}"),
            Self::Absent => "it no longer has the pages".to_owned(),
            _ => "it sent a message out of turn".to_owned(),
        })
    }
}
