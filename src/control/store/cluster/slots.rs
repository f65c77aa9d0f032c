//! Which master of a Cluster has which keys.

use std::collections::BTreeSet;
use std::rc::Rc;

use redis::{Arg, Cmd, FromRedisValue, Value};

use crate::control::store::server;

const SLOTS: usize = 1 << 14;

/// A `host:port`.
pub(super) type Address = Rc<str>;

pub(super) struct SlotMap(Vec<Option<Address>>);

impl Default for SlotMap {
    fn default() -> Self {
        Self(vec![None; SLOTS])
    }
}

impl SlotMap {
    /// From the reply to `CLUSTER SLOTS` of the node at `source`.
    pub(super) fn parse(ranges: Vec<Vec<Value>>, source: &str) -> Self {
        let mut map = Self::default();
        for range in ranges {
            let [Value::Int(first), Value::Int(last), Value::Array(master), ..] = &range[..] else {
                continue;
            };
            let [host, Value::Int(port), ..] = &master[..] else { continue };
            let host = String::from_redis_value(host.clone()).unwrap_or_default();
            let slots = map.0.get_mut(*first as usize..=*last as usize).unwrap_or_default();
            slots.fill(Some(endpoint(&host, *port as u16, source)));
        }
        map
    }

    pub(super) fn master_of(&self, slot: usize) -> Option<&Address> {
        self.0.get(slot)?.as_ref()
    }

    pub(super) fn assign(&mut self, slot: usize, master: Address) {
        self.0.get_mut(slot).into_iter().for_each(|owner| *owner = Some(master.clone()));
    }

    pub(super) fn masters(&self) -> BTreeSet<Address> {
        self.0.chunk_by(|a, b| a == b).filter_map(|run| run[0].clone()).collect()
    }

    pub(super) fn is_complete(&self) -> bool {
        self.0.iter().all(Option::is_some)
    }

    /// A hash tag that puts a key on this master.
    pub(super) fn tag_for(&self, master: &Address) -> Option<u32> {
        let is_there = |tag: &u32| {
            self.master_of(slot_of(itoa::Buffer::new().format(*tag).as_bytes())) == Some(master)
        };
        // The numbers up to here reach every slot.
        (0..110_000).find(is_there)
    }
}

/// A node that does not know its own host means the one at which it was reached.
fn endpoint(host: &str, port: u16, source: &str) -> Address {
    match host {
        "" | "?" => format!("{}:{port}", source.rsplit_once(':').map_or(source, |it| it.0)).into(),
        host => server::address(host, port).into(),
    }
}

/// The slot and the node in the text of a `MOVED` or `ASK` error from the node at `source`.
pub(super) fn redirection(details: &str, source: &str) -> Option<(usize, Address)> {
    let (slot, address) = details.split_once(' ')?;
    let (host, port) = address.rsplit_once(':')?;
    Some((slot.parse().ok()?, endpoint(host, port.parse().ok()?, source)))
}

/// Each command that a link sends has its only key first.
pub(super) fn slot_of_command(command: &Cmd) -> usize {
    let Some(Arg::Simple(key)) = command.args_iter().nth(1) else { return 0 };
    let after_brace = memchr::memchr(b'{', key).map(|at| &key[at + 1..]);
    let tag = after_brace.and_then(|rest| Some(&rest[..memchr::memchr(b'}', rest)?]));
    slot_of(tag.filter(|tag| !tag.is_empty()).unwrap_or(key))
}

fn slot_of(tag: &[u8]) -> usize {
    usize::from(crc16::State::<crc16::XMODEM>::calculate(tag)) % SLOTS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_have_the_slots_that_redis_gives_them() {
        let slot = |key: &str| slot_of_command(redis::cmd("GET").arg(key));
        assert_eq!([slot("123456789"), slot("a{123456789}b{c}")], [0x31c3; 2]);
        assert_ne!(slot("{}123456789"), slot(""));
        let reached: BTreeSet<usize> = (0..110_000).map(|tag| slot(&tag.to_string())).collect();
        assert_eq!(reached.len(), SLOTS);
    }

    #[test]
    fn a_redirection_may_name_any_kind_of_host_or_none() {
        let to = |details| redirection(details, "here:1").unwrap().1.to_string();
        assert_eq!(
            [to("7 10.0.0.1:2"), to("7 ::1:2"), to("7 :2")],
            ["10.0.0.1:2", "[::1]:2", "here:2"]
        );
    }
}
