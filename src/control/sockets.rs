//! The listening sockets. A change binds all that it needs before it is committed, so a taken port
//! changes nothing.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use super::Error;
use crate::config::{Config, Host, ListenAddress};
use crate::proxy::net::socket;

#[derive(Clone)]
pub(super) struct Bound {
    pub address: ListenAddress,
    pub socket: Arc<TcpListener>,
    /// The address as written, with the port that the system chose in place of 0.
    pub name: String,
}

impl Bound {
    pub(super) fn new(address: ListenAddress, socket: TcpListener) -> io::Result<Self> {
        let name = ListenAddress { port: socket.local_addr()?.port(), ..address.clone() };
        Ok(Self { address, socket: Arc::new(socket), name: name.to_string() })
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.socket, &other.socket)
    }
}

/// The sockets that a config needs. A new socket attracts clients from the moment that it is bound,
/// even those of an old socket that it overlaps, so binding is put off until [`Self::bind`].
pub(super) struct SocketPlan<'a> {
    listeners: Vec<Planned>,
    admin: Planned,
    /// Open sockets that the config no longer names.
    leftover: Vec<Bound>,
    inherited: &'a [TcpListener],
}

pub(super) enum Planned {
    Open(Bound),
    Unbound(ListenAddress),
}

impl Planned {
    pub(super) fn name(&self) -> String {
        match self {
            Self::Open(bound) => bound.name.clone(),
            Self::Unbound(address) => address.to_string(),
        }
    }
}

impl<'a> SocketPlan<'a> {
    /// Reuses the `open` sockets that fit. A listener on port 0 is bound at once, because its name
    /// is needed and no client knows its port.
    pub(super) fn new(
        config: &Config,
        mut open: Vec<Bound>,
        inherited: &'a [TcpListener],
    ) -> Result<Self, Error> {
        let mut plan = |address: &ListenAddress| {
            match open.iter().position(|bound| bound.address == *address) {
                Some(at) => Ok(Planned::Open(open.remove(at))),
                None if address.port == 0 => bind(address, &[], inherited).map(Planned::Open),
                None => Ok(Planned::Unbound(address.clone())),
            }
            .map_err(|error| (address.clone(), error))
        };
        let listeners = config.listeners.iter().map(|listener| plan(&listener.address));
        let listeners = listeners.collect::<Result<_, _>>().map_err(listen_error)?;
        let admin = plan(&config.admin.address).map_err(admin_error)?;
        Ok(Self { listeners, admin, leftover: open, inherited })
    }

    /// In the order of the config's listeners.
    pub(super) fn listeners(&self) -> &[Planned] {
        &self.listeners
    }

    /// Gives the listeners' sockets, and the admin listener's.
    pub(super) fn bind(self) -> Result<(Vec<Bound>, Bound), Error> {
        let open = |planned| match planned {
            Planned::Open(bound) => Ok(bound),
            Planned::Unbound(address) => {
                bind(&address, &self.leftover, self.inherited).map_err(|error| (address, error))
            }
        };
        let listeners = self.listeners.into_iter().map(open).collect::<Result<_, _>>();
        Ok((listeners.map_err(listen_error)?, open(self.admin).map_err(admin_error)?))
    }
}

fn listen_error((address, cause): (ListenAddress, io::Error)) -> Error {
    Error::Listen(address, cause)
}

fn admin_error((address, cause): (ListenAddress, io::Error)) -> Error {
    Error::AdminListen(address, cause)
}

/// Takes the socket that systemd passed for `address`, or binds a new one.
fn bind(
    address: &ListenAddress,
    leftover: &[Bound],
    inherited: &[TcpListener],
) -> io::Result<Bound> {
    let passed = inherited
        .iter()
        .find(|socket| socket.local_addr().is_ok_and(|local| serves(local, address)));
    let replacing = leftover.iter().filter(|old| old.address.port == address.port);
    let socket = match passed {
        Some(socket) => socket::prepare(socket.try_clone()?)?,
        None => socket::listen(address, &replacing.map(|old| &*old.socket).collect::<Vec<_>>())?,
    };
    Bound::new(address.clone(), socket)
}

/// Warns of each socket from systemd that no listener uses, since its clients would wait for ever.
pub(super) fn warn_of_unused(inherited: &[TcpListener], config: &Config) {
    let listeners = config.listeners.iter().map(|listener| &listener.address);
    let wanted = listeners.chain([&config.admin.address]);
    for address in inherited.iter().filter_map(|socket| socket.local_addr().ok()) {
        if !wanted.clone().any(|wanted| serves(address, wanted)) {
            tracing::warn!(%address, "no listener has this passed socket's address, so its clients hang");
        }
    }
}

fn serves(local: SocketAddr, address: &ListenAddress) -> bool {
    local.port() == address.port
        && match &address.host {
            None => local.ip().is_unspecified(),
            Some(Host::Ip(ip)) => local.ip() == *ip,
            Some(Host::Name(_)) => false,
        }
}
