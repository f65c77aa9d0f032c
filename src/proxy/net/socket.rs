//! Listening sockets. No port is ever shared, so a second copy of Stickler cannot bind.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::sync::Arc;

use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::system;
use crate::config::{Host, ListenAddress};

/// The system caps this at its own maximum.
const BACKLOG: i32 = 65_535;

/// Binds `address`. `replacing` are sockets of ours that overlap it and are about to be closed.
pub(crate) fn listen(
    address: &ListenAddress,
    replacing: &[&TcpListener],
) -> io::Result<TcpListener> {
    // Only for the moment of the bind may old and new share the port.
    let share = |on| replacing.iter().try_for_each(|old| SockRef::from(old).set_reuse_port(on));
    let bind = |ip: IpAddr, dual_stack| {
        bind(SocketAddr::new(ip, address.port), dual_stack, !replacing.is_empty())
    };
    share(true)?;
    let bound = match &address.host {
        Some(Host::Ip(ip)) => bind(*ip, false),
        Some(Host::Name(name)) => resolve(name).and_then(|ip| bind(ip, false)),
        None => bind(Ipv6Addr::UNSPECIFIED.into(), true).or_else(|error| match error.kind() {
            io::ErrorKind::AddrInUse | io::ErrorKind::PermissionDenied => Err(error),
            _ => bind(Ipv4Addr::UNSPECIFIED.into(), false),
        }),
    };
    share(false)?;
    bound
}

fn resolve(name: &str) -> io::Result<IpAddr> {
    let first = (name, 0).to_socket_addrs()?.map(|address| address.ip()).min();
    first.ok_or_else(|| io::Error::other("the name has no address"))
}

fn bind(address: SocketAddr, dual_stack: bool, shared: bool) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(!dual_stack)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(shared)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    socket.set_reuse_port(false)?;
    prepare(socket.into())
}

/// Sets what accepted sockets inherit.
pub(crate) fn prepare(listener: TcpListener) -> io::Result<TcpListener> {
    listener.set_nonblocking(true)?;
    system::set_tcp_options(&SockRef::from(&listener))?;
    Ok(listener)
}

/// Has this thread's runtime watch a socket that others hold too.
pub(crate) fn watch(listener: &Arc<TcpListener>) -> io::Result<AsyncFd<Arc<TcpListener>>> {
    #[allow(unsafe_code)]
    // SAFETY: the `Arc` keeps the descriptor open and unchanged for as long as the result lives.
    Ok(unsafe { AsyncFd::register_with_interest(listener.clone(), Interest::READABLE) }?)
}

/// Accepts a non-blocking socket, in one system call.
#[cfg(target_os = "linux")]
pub(crate) fn accept(listener: &TcpListener) -> io::Result<(TcpStream, SocketAddr)> {
    use rustix::net::{SocketFlags, acceptfrom_with};
    let (socket, peer) = acceptfrom_with(listener, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC)?;
    let peer =
        peer.and_then(|peer| peer.try_into().ok()).ok_or(io::ErrorKind::ConnectionAborted)?;
    Ok((socket.into(), peer))
}

/// Accepts a non-blocking socket.
#[cfg(not(target_os = "linux"))]
pub(crate) fn accept(listener: &TcpListener) -> io::Result<(TcpStream, SocketAddr)> {
    let (socket, peer) = listener.accept()?;
    let prepared = socket
        .set_nonblocking(true)
        .and_then(|()| system::set_tcp_options(&SockRef::from(&socket)));
    prepared.map(|()| (socket, peer)).map_err(|_| io::ErrorKind::ConnectionAborted.into())
}

/// An IPv4 client is the same client on a dual-stack listener.
pub(crate) fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}
