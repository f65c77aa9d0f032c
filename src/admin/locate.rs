//! The two answers of `/api/pools/{pool}/locate`.

use std::io;
use std::time::Duration;

use serde_json::{Value, json};

use crate::balance::key::{self, Found};
use crate::balance::{Explanation, Pool};
use crate::clock::Time;
use crate::keylist::KeyList;

/// An explanation takes some 300 bytes, however short its key is.
const MAX_EXPLAINED: usize = 1000;

/// `key<TAB>backend` for each key. The backend is empty where a request would get 503.
pub(super) fn backends(pool: &Pool, body: &[u8]) -> io::Result<String> {
    let (mut keys, mut out, now) = (KeyList::new(body)?, String::new(), Time::now());
    while let Some(text) = keys.next_key()? {
        let backend = pool.peek(&typed(pool, text), now);
        out.extend([text, "\t", backend.map_or("", |backend| backend.name()), "\n"]);
    }
    Ok(out)
}

/// One line of JSON for each key.
pub(super) fn explanations(pool: &Pool, body: &[u8]) -> io::Result<String> {
    let (mut keys, mut lines, now) = (KeyList::new(body)?, Vec::new(), Time::now());
    while let Some(text) = keys.next_key()? {
        if lines.len() == MAX_EXPLAINED {
            return Err(io::Error::other(format!("`why` takes at most {MAX_EXPLAINED} keys")));
        }
        let explanation = pool.explain(&typed(pool, text), now);
        lines.extend(explanation.map(|it| format!("{}\n", as_json(text, it))));
    }
    Ok(lines.concat())
}

fn typed<'a>(pool: &'a Pool, text: &'a str) -> Found<'a> {
    let found = key::typed(text.as_bytes(), &pool.settings, pool.placement.algorithm());
    tracing::debug!(pool = pool.state.name, user = pool.short_digest(&found), "located a key");
    found
}

fn as_json(key: &str, explanation: Explanation<'_>) -> Value {
    let seconds = |duration: Duration| duration.as_secs();
    json!({
        "key": key,
        "backend": explanation.backend.map(|(name, _)| name),
        "outcome": explanation.backend.map(|(_, outcome)| outcome.label()),
        "why": explanation.why,
        "owner": explanation.owner,
        "moves_in_seconds": explanation.moves_in.map(seconds),
        "binding": explanation.binding.map(|binding| json!({
            "backend": binding.backend,
            "kind": binding.kind,
            "bound_seconds": binding.bound_for.map(seconds),
            "live": binding.is_live,
            "silent_seconds": seconds(binding.silent_for),
            "streams": binding.streams,
            "expires_in_seconds": binding.expires_in.map(seconds),
        })),
    })
}
