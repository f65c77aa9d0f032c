//! The system calls on a connected socket. None of them waits.

use std::io::{self, IoSlice};
use std::net::TcpStream;
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags};
use socket2::{Domain, SockAddr, Socket, TcpKeepalive, Type};
use tokio::io::ReadBuf;

cfg_select! {
    target_os = "linux" => {
        const NO_SIGNAL: SendFlags = SendFlags::NOSIGNAL;
        const MORE: SendFlags = SendFlags::MORE;

        fn nonblocking_socket(domain: Domain) -> io::Result<Socket> {
            Socket::new(domain, Type::STREAM.nonblocking(), None)
        }

        pub(super) fn acknowledge_now(socket: &TcpStream) {
            let _ = socket2::SockRef::from(socket).set_tcp_quickack(true);
        }
    }
    _ => {
        const NO_SIGNAL: SendFlags = SendFlags::empty();
        const MORE: SendFlags = SendFlags::empty();

        fn nonblocking_socket(domain: Domain) -> io::Result<Socket> {
            let socket = Socket::new(domain, Type::STREAM, None)?;
            socket.set_nonblocking(true).map(|()| socket)
        }

        pub(super) fn acknowledge_now(_: &TcpStream) {}
    }
}

/// Keepalive finds a peer that has vanished, and is often enough for NATs, which forget a silent
/// connection after four to six minutes.
pub(super) fn set_tcp_options(socket: &Socket) -> io::Result<()> {
    let (idle, interval) = (Duration::from_secs(60), Duration::from_secs(15));
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(idle).with_interval(interval))?;
    socket.set_tcp_nodelay(true)
}

/// A Unix socket is held as a `TcpStream` too, since the calls that follow are the same.
pub(super) fn begin_connecting(address: &SockAddr) -> io::Result<TcpStream> {
    let socket = nonblocking_socket(address.domain())?;
    if !address.is_unix() {
        set_tcp_options(&socket)?;
    }
    match socket.connect(address) {
        Err(error) if Errno::from_io_error(&error) != Some(Errno::INPROGRESS) => Err(error),
        _ => Ok(socket.into()),
    }
}

#[inline]
#[allow(unsafe_code)]
pub(super) fn receive(socket: &TcpStream, buffer: &mut ReadBuf<'_>) -> io::Result<usize> {
    // SAFETY: `recv` only writes bytes, and so leaves none uninitialised that was not before.
    let room = unsafe { buffer.unfilled_mut() };
    let count = rustix::net::recv(socket, room, RecvFlags::empty())?.0.0.len();
    // SAFETY: these are the bytes that `recv` wrote.
    unsafe { buffer.assume_init(count) };
    buffer.advance(count);
    Ok(count)
}

#[inline]
pub(super) fn send(socket: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
    Ok(rustix::net::send(socket, bytes, NO_SIGNAL)?)
}

/// If the close will follow at once, say `is_last`, and the two can share a packet.
pub(super) fn send_pieces(
    socket: &TcpStream,
    pieces: &[IoSlice<'_>],
    is_last: bool,
) -> io::Result<usize> {
    let flags = if is_last { NO_SIGNAL | MORE } else { NO_SIGNAL };
    Ok(rustix::net::sendmsg(socket, pieces, &mut <_>::default(), flags)?)
}
