//! How an old process finds the current one after further upgrades. Every process has the sending
//! end of one socket pair, and only the current one reads the other. A letter is a new channel.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use tokio::io::Interest;

use super::channel::{Channel, receive_descriptor, send_descriptor};

pub(super) struct Mailbox {
    pub outbox: Outbox,
    inbox: tokio::net::UnixStream,
}

#[derive(Clone)]
pub(super) struct Outbox(Arc<UnixStream>);

impl Mailbox {
    pub(super) fn new() -> io::Result<Self> {
        let (outbox, inbox) = UnixStream::pair()?;
        Self::from_ends([outbox.into(), inbox.into()])
    }

    pub(super) fn from_ends(ends: [OwnedFd; 2]) -> io::Result<Self> {
        let [outbox, inbox] = ends.map(UnixStream::from);
        [&outbox, &inbox].iter().try_for_each(|end| end.set_nonblocking(true))?;
        Ok(Self { outbox: Outbox(outbox.into()), inbox: tokio::net::UnixStream::from_std(inbox)? })
    }

    pub(super) fn ends(&self) -> io::Result<[OwnedFd; 2]> {
        Ok([self.outbox.0.try_clone()?.into(), self.inbox.as_fd().try_clone_to_owned()?])
    }

    pub(super) async fn accept(&self) -> io::Result<Option<Channel>> {
        let letter = self.inbox.async_io(Interest::READABLE, || receive_descriptor(&self.inbox));
        Ok(letter.await?.map(Channel::new))
    }
}

impl Outbox {
    /// Fails if no process is current any more.
    pub(super) fn connect(&self) -> io::Result<Channel> {
        let (ours, theirs) = Channel::pair()?;
        send_descriptor(&*self.0, theirs.as_fd()).map(|()| ours)
    }
}
