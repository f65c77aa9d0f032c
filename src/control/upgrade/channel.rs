//! The socket between two processes. Its calls block, so they run off the control thread.
//!
//! A message is the length of its JSON and of its payload, as 8 little-endian bytes each, and then
//! those two. A descriptor travels with a single byte of its own.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Weak};
use std::time::Duration;

use rustix::io::{FdFlags, fcntl_setfd, retry_on_intr};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

const HAS_DESCRIPTOR: u8 = 1;
const END_OF_DESCRIPTORS: u8 = 0;

#[derive(Clone)]
pub(super) struct Channel(Arc<UnixStream>);

/// Can close a channel, and does not keep it open.
pub(super) struct WeakChannel(Weak<UnixStream>);

impl WeakChannel {
    pub(super) fn close(&self) {
        self.0.upgrade().map(Channel).inspect(Channel::close);
    }
}

impl Channel {
    pub(super) fn new(socket: impl Into<UnixStream>) -> Self {
        Self(Arc::new(socket.into()))
    }

    /// This end, and the one for the other process.
    pub(super) fn pair() -> io::Result<(Self, OwnedFd)> {
        UnixStream::pair().map(|(ours, theirs)| (Self::new(ours), theirs.into()))
    }

    pub(super) fn downgrade(&self) -> WeakChannel {
        WeakChannel(Arc::downgrade(&self.0))
    }

    pub(super) fn set_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.0.set_read_timeout(timeout).and_then(|()| self.0.set_write_timeout(timeout))
    }

    /// Ends the calls that wait on it, in both processes.
    pub(super) fn close(&self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }

    pub(super) fn send(&self, message: &impl Serialize, payload: &[u8]) -> io::Result<()> {
        let json = serde_json::to_vec(message)?;
        let lengths = [json.len(), payload.len()].map(|length| (length as u64).to_le_bytes());
        (&*self.0).write_all(&[lengths.as_flattened(), &json].concat())?;
        (&*self.0).write_all(payload)
    }

    pub(super) fn receive<T: DeserializeOwned>(&self) -> io::Result<(T, Vec<u8>)> {
        let mut lengths = [[0; 8]; 2];
        (&*self.0).read_exact(lengths.as_flattened_mut())?;
        let [json, payload] = lengths.map(u64::from_le_bytes);
        Ok((serde_json::from_slice(&self.read(json)?)?, self.read(payload)?))
    }

    /// Memory grows with what really comes, since a program that is not Stickler may be speaking.
    fn read(&self, length: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        (&*self.0).take(length).read_to_end(&mut bytes)?;
        if bytes.len() as u64 == length {
            Ok(bytes)
        } else {
            Err(io::ErrorKind::UnexpectedEof.into())
        }
    }

    pub(super) fn send_descriptors(&self, descriptors: &[OwnedFd]) -> io::Result<()> {
        descriptors.iter().try_for_each(|it| send_descriptor(&*self.0, it.as_fd()))?;
        (&*self.0).write_all(&[END_OF_DESCRIPTORS])
    }

    pub(super) fn receive_descriptors(&self) -> io::Result<Vec<OwnedFd>> {
        std::iter::from_fn(|| receive_descriptor(&*self.0).transpose()).collect()
    }
}

pub(super) fn send_descriptor(socket: impl AsFd, descriptor: BorrowedFd<'_>) -> io::Result<()> {
    let (descriptors, mut space) =
        ([descriptor], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&descriptors));
    let byte = [IoSlice::new(&[HAS_DESCRIPTOR])];
    retry_on_intr(|| sendmsg(&socket, &byte, &mut control, SendFlags::empty()))?;
    Ok(())
}

/// `None` at the end of a list.
pub(super) fn receive_descriptor(socket: impl AsFd) -> io::Result<Option<OwnedFd>> {
    let (mut byte, mut space) = ([0], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let mut buffers = [IoSliceMut::new(&mut byte)];
    if retry_on_intr(|| recvmsg(&socket, &mut buffers, &mut control, RecvFlags::empty()))?.bytes
        == 0
    {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    if byte == [END_OF_DESCRIPTORS] {
        return Ok(None);
    }
    let descriptor = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    // The system drops a descriptor for which the process has no room.
    let descriptor = descriptor.ok_or(rustix::io::Errno::MFILE)?;
    fcntl_setfd(&descriptor, FdFlags::CLOEXEC)?;
    Ok(Some(descriptor))
}
