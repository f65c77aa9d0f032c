//! Keys that a request waits for: those that this replica meets for the first time, and ids that
//! a backend has just issued. Redis takes the first claim and tells it to the rest, so replicas that
//! meet a key together agree.

use redis::Value;

use super::entry::{Codec, Entry};
use super::session::{Environment, Interruption, Session};
use crate::balance::{Claim, Kind, Purpose};

/// The requests go on when this returns, whether or not it has worked.
pub(crate) async fn settle(
    session: &Session<impl Environment>,
    claims: Vec<Claim>,
) -> Result<(), Interruption> {
    let found = propose(session, claims).await?;
    let outlived = find_silent(session, &found).await?;

    let pool = session.pool()?;
    let (codec, mut writes, mut issued) = (Codec::new(session, &pool), redis::pipe(), Vec::new());
    for (number, Found { claim, entry, proposed }) in found.into_iter().enumerate() {
        let stored = codec.decode(&entry).filter(|_| !outlived.contains(&number));
        if claim.purpose == Purpose::Lookup && stored.is_none() {
            continue;
        }
        let binding = pool.settle_claim(&claim, stored, codec.now);
        let is_ours = claim.purpose == Purpose::Issued
            && stored.is_none_or(|stored| stored.backend.is_none());
        // An entry that was there may be about to expire, and a version still has to be written.
        if !is_ours && (entry.location.is_some() || !binding.is_first) || outlived.contains(&number)
        {
            session.link.note_change(claim.digest);
        }
        if is_ours {
            let entry = Entry { location: entry.location.or(Some(proposed)), ..Entry::default() };
            let correction = codec.correction(&binding, &entry, binding.kind);
            if let Some(correction) = correction {
                codec.write(&mut writes, (claim.digest, &entry), &correction);
            }
            issued.push(claim);
        }
    }
    session.send_for_keys::<Vec<Value>>(&writes).await.map(|_| drop(issued))
}

struct Found {
    claim: Claim,
    /// What the store held before.
    entry: Entry,
    /// The location that it holds now, if it held none.
    proposed: Vec<u8>,
}

async fn propose(
    session: &Session<impl Environment>,
    claims: Vec<Claim>,
) -> Result<Vec<Found>, Interruption> {
    let pool = session.pool()?;
    let (codec, mut commands, mut found) = (Codec::new(session, &pool), redis::pipe(), Vec::new());
    for claim in claims {
        let Some(proposed) = codec.location(&claim.proposal).map(|location| location.encode())
        else {
            continue;
        };
        let (name, lifetime) =
            (session.names.location(claim.digest), codec.lifetimes.millis(claim.proposal.kind));
        match claim.purpose {
            Purpose::Lookup => commands.cmd("GET").arg(name),
            _ => commands.cmd("SET").arg(name).arg(&proposed).arg(("PX", lifetime, "NX", "GET")),
        };
        commands.cmd("GET").arg(session.names.record(claim.digest));
        found.push(Found { claim, entry: Entry::default(), proposed: proposed.into() });
    }
    let mut replies = session.send_for_keys::<Vec<Option<Vec<u8>>>>(&commands).await?.into_iter();
    for Found { entry, .. } in &mut found {
        (entry.location, entry.record) = (replies.next().flatten(), replies.next().flatten());
    }
    Ok(found)
}

/// The numbers of the issued ids that the store has learned before, but that are live on no
/// replica. Those may be bound anew. An entry's remaining time tells when it was last renewed.
async fn find_silent(
    session: &Session<impl Environment>,
    found: &[Found],
) -> Result<Vec<usize>, Interruption> {
    let pool = session.pool()?;
    let codec = Codec::new(session, &pool);
    let was_learned = |found: &Found| {
        codec.decode(&found.entry).is_some_and(|stored| stored.kind == Kind::Learned)
    };
    let known: Vec<usize> = (0..found.len())
        .filter(|&at| found[at].claim.purpose == Purpose::Issued && was_learned(&found[at]))
        .collect();
    let mut commands = redis::pipe();
    known
        .iter()
        .for_each(|&at| _ = commands.cmd("PTTL").arg(session.names.record(found[at].claim.digest)));
    let remaining: Vec<Option<i64>> = session.send_for_keys(&commands).await?;
    let live_above = codec.lifetimes.millis(Kind::Learned) - codec.lifetimes.millis(Kind::Hashed);
    Ok(known
        .into_iter()
        .zip(remaining)
        .filter(|&(_, left)| left.is_some_and(|left| left < live_above.cast_signed()))
        .map(|(at, _)| at)
        .collect())
}
