//! Finds the server name in a TLS ClientHello that comes in pieces.
//!
//! It reads no more than leads to the name. rustls' parser refuses hellos that it could not answer
//! itself, and in passthrough that is for the backend to decide.

use std::io;
use std::net::IpAddr;

pub(super) const HANDSHAKE_RECORD: u8 = 22;
const CLIENT_HELLO: u8 = 1;
const SERVER_NAME: [u8; 2] = [0, 0];
const HOST_NAME: u8 = 0;
const MAX_HELLO_BYTES: usize = 64 << 10;

/// `None` if the hello names no server.
pub(crate) type ServerName = Option<Box<str>>;

#[derive(Default)]
pub(crate) struct Reader {
    /// The start of a record that has not all arrived.
    partial: Vec<u8>,
    /// The contents of the records before it.
    message: Vec<u8>,
}

impl Reader {
    /// Takes the next bytes. `None` until the hello is complete. It fails past 64 KiB.
    pub(crate) fn feed(&mut self, bytes: &[u8]) -> io::Result<Option<ServerName>> {
        let malformed = || io::Error::other("the ClientHello is malformed");
        self.partial.extend_from_slice(bytes);
        let mut rest = &self.partial[..];
        while let [kind, major, _, record @ ..] = rest {
            let mut record = record;
            if (*kind, *major) != (HANDSHAKE_RECORD, 3) {
                return Err(malformed());
            }
            let Some(fragment) = take_vector(&mut record, 2) else { break };
            self.message.extend_from_slice(fragment);
            rest = record;
            let ([CLIENT_HELLO, hello @ ..], 1..) = (&self.message[..], fragment.len()) else {
                return Err(malformed());
            };
            if hello.get(..3).is_some_and(|length| number(length) > MAX_HELLO_BYTES) {
                return Err(io::Error::other("the ClientHello passes the limit of 64 KiB"));
            }
            if let Some(hello) = take_vector(&mut { hello }, 3) {
                return server_name(hello).map(Some).ok_or_else(malformed);
            }
        }
        self.partial.drain(..self.partial.len() - rest.len());
        Ok(None)
    }
}

/// `None` if the hello is malformed (RFC 8446, section 4.1.2).
fn server_name(hello: &[u8]) -> Option<ServerName> {
    const VERSION_AND_RANDOM: usize = 34;
    let mut rest = hello.get(VERSION_AND_RANDOM..)?;
    // The session's id, the cipher suites and the compression methods.
    for length_bytes in [1, 2, 1] {
        take_vector(&mut rest, length_bytes)?;
    }
    let mut extensions = if rest.is_empty() { rest } else { take_vector(&mut rest, 2)? };
    while !extensions.is_empty() {
        let (kind, mut contents) = (extensions.split_off(..2)?, take_vector(&mut extensions, 2)?);
        if kind == SERVER_NAME && !contents.is_empty() {
            return host_name(take_vector(&mut contents, 2)?);
        }
    }
    Some(None)
}

/// An address is no name (RFC 6066, section 3), though some clients send one.
fn host_name(mut names: &[u8]) -> Option<ServerName> {
    if names.split_off_first() != Some(&HOST_NAME) {
        return Some(None);
    }
    let name = str::from_utf8(take_vector(&mut names, 2)?).ok();
    let name = name.filter(|name| name.parse::<IpAddr>().is_err()).map(normal_name);
    Some(name.filter(|name| !name.is_empty()))
}

/// Takes bytes that are preceded by their length.
fn take_vector<'a>(bytes: &mut &'a [u8], length_bytes: usize) -> Option<&'a [u8]> {
    let length = number(bytes.split_off(..length_bytes)?);
    bytes.split_off(..length)
}

fn number(big_endian: &[u8]) -> usize {
    big_endian.iter().fold(0, |number, &byte| number << 8 | usize::from(byte))
}

pub(super) fn normal_name(name: &str) -> Box<str> {
    name.trim_end_matches('.').to_ascii_lowercase().into()
}
