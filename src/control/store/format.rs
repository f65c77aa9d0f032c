//! What is written to Redis. Format 2 only adds to format 1, which every release reads and writes,
//! so that a fleet can be upgraded one replica at a time.
//!
//! ```text
//! stickler:1:POOL:k:DIGEST   "SINCE NAME": SINCE is when the key came to be kept, or 0
//! stickler:1:POOL:moves      a stream; each entry's field is a DIGEST and its value as above
//! stickler:1:POOL:replicas   a set of replica ids
//! stickler:1:POOL:r:ID       that replica's backend names, one a line
//! stickler:2:POOL:b:DIGEST   "KIND VERSION NAME": absent for a hashed key that has never moved
//! stickler:2:POOL:m:ID       that replica's backends, one "ADDRESS NAME" a line
//! stickler:2:POOL:h:ID       that replica's heartbeat, as JSON
//! ```
//!
//! On a Cluster, DIGEST is in braces where there is one, and POOL elsewhere. So a key's two entries
//! share a master, and so does all that a pool's replicas say to each other.

use serde::{Deserialize, Serialize};

use crate::balance::{Digest, Kind, Version};

pub(super) struct Names {
    first: String,
    second: String,
    /// What comes before a digest in a location's name and in a record's, and after it in both.
    entries: (String, String, &'static str),
}

impl Names {
    pub(super) fn new(pool: &str, is_cluster: bool) -> Self {
        let (pool, open, close) = match is_cluster {
            true => (pool.replace('%', "%25").replace('{', "%7B").replace('}', "%7D"), "{", "}"),
            false => (pool.to_owned(), "", ""),
        };
        Self {
            first: format!("stickler:1:{open}{pool}{close}:"),
            second: format!("stickler:2:{open}{pool}{close}:"),
            entries: (
                format!("stickler:1:{pool}:k:{open}"),
                format!("stickler:2:{pool}:b:{open}"),
                close,
            ),
        }
    }

    pub(super) fn location(&self, digest: Digest) -> String {
        format!("{}{digest}{}", self.entries.0, self.entries.2)
    }

    pub(super) fn record(&self, digest: Digest) -> String {
        format!("{}{digest}{}", self.entries.1, self.entries.2)
    }

    pub(super) fn moves(&self) -> String {
        format!("{}moves", self.first)
    }

    pub(super) fn replicas(&self) -> String {
        format!("{}replicas", self.first)
    }

    pub(super) fn backend_names(&self, replica: &str) -> String {
        format!("{}r:{replica}", self.first)
    }

    pub(super) fn members(&self, replica: &str) -> String {
        format!("{}m:{replica}", self.second)
    }

    pub(super) fn heartbeat(&self, replica: &str) -> String {
        format!("{}h:{replica}", self.second)
    }
}

/// Where a key is. This is all that format 1 says of it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Location<'a> {
    /// In seconds since 1970, or 0.
    pub since: u64,
    pub backend: &'a str,
}

impl<'a> Location<'a> {
    pub(super) fn encode(self) -> String {
        format!("{} {}", self.since, self.backend)
    }

    /// What is not in the format counts as absent.
    pub(super) fn decode(value: &'a [u8]) -> Option<Self> {
        let (since, backend) = str::from_utf8(value).ok()?.split_once(' ')?;
        Some(Self { since: since.parse().ok()?, backend })
    }
}

/// How and when a key came to its backend. It names the backend again, so that a change by a
/// release that knows only format 1 can be told.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Record<'a> {
    pub kind: Kind,
    pub version: Version,
    pub backend: &'a str,
}

impl<'a> Record<'a> {
    pub(super) fn encode(self) -> String {
        let kind = match self.kind {
            Kind::Learned => "learned",
            Kind::Replaced => "replaced",
            Kind::Hashed | Kind::Pinned => "hashed",
        };
        format!("{kind} {} {}", self.version.unix_millis(), self.backend)
    }

    /// A kind that a later release has added counts as hashed.
    pub(super) fn decode(value: &'a [u8]) -> Option<Self> {
        let (kind, rest) = str::from_utf8(value).ok()?.split_once(' ')?;
        let (version, backend) = rest.split_once(' ')?;
        let kind = match kind {
            "learned" => Kind::Learned,
            "replaced" => Kind::Replaced,
            _ => Kind::Hashed,
        };
        Some(Self { kind, version: Version::at(version.parse().ok()?), backend })
    }
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Heartbeat {
    /// Counts up, so that a replica can tell that the store has gone back to a snapshot.
    pub beat: u64,
    /// Changes when its list of members does.
    pub members: u64,
    pub idle_ms: u64,
    pub remember_ms: u64,
    /// The draining backends that it no longer needs, because it has no live key there.
    pub empty: Vec<String>,
    /// Those that it no longer needs because their deadline has passed.
    pub past_deadline: Vec<String>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_reads_and_writes_as_it_always_has() {
        for (text, since, backend) in
            [("0 a", 0, "a"), ("1799999900 big one", 1_799_999_900, "big one")]
        {
            let location = Location { since, backend };
            assert_eq!(
                (location.encode(), Location::decode(text.as_bytes())),
                (text.into(), Some(location))
            );
        }
        for junk in [&b""[..], b"a", b"-1 a", b"0 \xff"] {
            assert_eq!(Location::decode(junk), None);
        }
    }

    #[test]
    fn format_2_reads_and_writes_as_it_always_has() {
        let version = Version::at(1_800_000_000_250);
        for (text, kind) in
            [("hashed", Kind::Hashed), ("learned", Kind::Learned), ("replaced", Kind::Replaced)]
        {
            let (text, record) = (
                format!("{text} 1800000000250 big one"),
                Record { kind, version, backend: "big one" },
            );
            assert_eq!(
                (Record::decode(text.as_bytes()), record.encode()),
                (Some(record), text.clone())
            );
        }
        assert_eq!(
            Record::decode(b"later 1800000000250 a").map(|record| record.kind),
            Some(Kind::Hashed)
        );

        let text = r#"{"beat":7,"members":3,"idle_ms":300000,"remember_ms":86400000,"empty":["a"],"past_deadline":[]}"#;
        let heartbeat = Heartbeat {
            beat: 7,
            members: 3,
            idle_ms: 300_000,
            remember_ms: 86_400_000,
            empty: vec!["a".into()],
            past_deadline: Vec::new(),
        };
        assert_eq!(serde_json::to_string(&heartbeat).unwrap(), text);
        assert_eq!(
            serde_json::from_str::<Heartbeat>(&text.replace('{', r#"{"later":1,"#)).unwrap(),
            heartbeat
        );
    }
}
