//! `nginx`: the ring of nginx's `hash $key consistent`.

use crate::placement::backend::{Backend, active};
use crate::placement::circle::{Circle, Node};
use crate::placement::layout::{Indices, Key, Layout, Position, Space};

pub(in crate::placement) const POINTS_PER_WEIGHT: u32 = 160;

pub(in crate::placement) struct Nginx(Circle);

impl Nginx {
    pub(in crate::placement) fn new(backends: &[Backend]) -> Self {
        let mut nodes = Vec::new();
        for (owner, backend) in active(backends) {
            let (host, port) = split(backend.address());
            let mut server = crc32fast::Hasher::new();
            [host.as_bytes(), b"\0", port.as_bytes()].iter().for_each(|part| server.update(part));
            let mut point = 0u32;
            for _ in 0..POINTS_PER_WEIGHT * backend.weight {
                let mut next = server.clone();
                next.update(&point.to_le_bytes());
                point = next.finalize();
                nodes.push(Node { point: point.into(), rank: owner, owner });
            }
        }
        Self(Circle::new(nodes, u32::MAX.into()))
    }
}

fn split(address: &str) -> (&str, &str) {
    // nginx hashes a Unix socket by its path alone. `unix:8080` is a host of that name.
    if let Some((scheme, path)) = address.split_once(':')
        && scheme.eq_ignore_ascii_case("unix")
        && !path.bytes().all(|b| b.is_ascii_digit())
    {
        return (path, "");
    }
    let parts = address.rsplit_once(':');
    parts.filter(|(_, port)| port.bytes().all(|b| b.is_ascii_digit())).unwrap_or((address, ""))
}

impl Layout for Nginx {
    fn locate(&self, key: Key<'_>) -> Position {
        self.0.locate(crc32fast::hash(key.bytes()).into())
    }

    fn successors(&self, point: u64) -> Option<Indices<'_>> {
        Some(self.0.clockwise(point))
    }

    fn space(&self) -> Space<'_> {
        self.0.space()
    }

    fn table_bytes(&self) -> usize {
        self.0.table_bytes()
    }
}
