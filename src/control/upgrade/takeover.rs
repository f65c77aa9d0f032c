//! The new process's side of an upgrade, up to the moment when it accepts.

use std::io::{self, ErrorKind};
use std::net::TcpListener;
use std::os::fd::{AsFd, OwnedFd};

use super::binary::{Binary, DETACH_VARIABLE, VERSION_VARIABLE};
use super::channel::Channel;
use super::messages::{Offer, Progress, Reply, VERSION};
use super::mirror::Mirror;
use super::predecessors::Predecessors;
use crate::clock::{Time, WallClock};
use crate::control::sockets::Bound;
use crate::control::state::{self, Restored};
use crate::proxy::Snapshot;

/// The line to the process that has started this one.
#[derive(Clone)]
pub(crate) struct Takeover(Channel);

/// What a process starts with.
#[derive(Default)]
pub(crate) struct Inheritance {
    pub sockets: Vec<Bound>,
    pub from_systemd: Vec<TcpListener>,
    pub mailbox: Option<[OwnedFd; 2]>,
    pub state: Restored,
}

/// The old process's first report has been taken in. It accepts until it gets the reply.
pub(crate) struct Pending(Channel, Mirror, (Reply, Vec<u8>));

impl Takeover {
    /// Returns whether this process had only to start the real successor, and has done so.
    pub(crate) fn detach(binary: &Binary) -> io::Result<bool> {
        let is_asked =
            [VERSION_VARIABLE, DETACH_VARIABLE].iter().all(|it| std::env::var_os(it).is_some());
        is_asked.then(|| binary.command().spawn()).transpose().map(|child| child.is_some())
    }

    /// `None` unless an upgrade has started this process.
    pub(crate) fn begin() -> io::Result<Option<Self>> {
        let Some(version) = std::env::var_os(VERSION_VARIABLE) else { return Ok(None) };
        let this = Self(Channel::new(io::stdin().as_fd().try_clone_to_owned()?));
        rustix::stdio::dup2_stdin(std::fs::File::open("/dev/null")?)?;
        if version != VERSION {
            let error = io::Error::other(format!(
                "the running process hands over in format {}, which this release does not know",
                version.display()
            ));
            this.refuse(&error);
            return Err(error);
        }
        this.0.send(&Progress::Started { pid: std::process::id() }, &[])?;
        Ok(Some(this))
    }

    /// Tells the old process why this one cannot take over.
    pub(crate) fn refuse(&self, cause: &impl ToString) {
        let _ = self.0.send(&Progress::Refused { cause: cause.to_string() }, &[]);
    }

    /// It blocks.
    pub(crate) fn inherit(&self) -> io::Result<Inheritance> {
        let mut descriptors = self.0.receive_descriptors()?.into_iter();
        let (offer, image): (Offer, _) = self.0.receive()?;
        let mut next = || descriptors.next().ok_or(ErrorKind::InvalidData);
        let mailbox = Some([next()?, next()?]);
        let bound = |address: &String| {
            Bound::new(address.parse().map_err(io::Error::other)?, next()?.into())
        };
        let sockets = offer.addresses.iter().map(bound).collect::<io::Result<_>>()?;
        let state = state::restore(&image, true, WallClock::read(), Time::now());
        if let Some(damage) = state.damage {
            return Err(io::Error::other(format!("the state was not understood: {damage}")));
        }
        Ok(Inheritance {
            sockets,
            from_systemd: descriptors.map(Into::into).collect(),
            mailbox,
            state,
        })
    }

    /// Says that this process is ready, and learns of the old one's open streams. It blocks.
    pub(crate) fn catch_up(self, snapshot: &Snapshot) -> io::Result<Pending> {
        self.0.send(&Progress::Prepared, &[])?;
        let mut mirror = Mirror::default();
        let reply = mirror.apply(self.0.receive()?, snapshot, Time::NEVER);
        Ok(Pending(self.0, mirror, reply))
    }
}

impl Pending {
    /// Call once this process accepts.
    pub(crate) fn complete(self, predecessors: &Predecessors) {
        let Self(channel, mirror, (reply, payload)) = self;
        // An old process that has died meanwhile needs no answer.
        let _ = channel.send(&reply, &payload);
        predecessors.start(channel, mirror);
    }
}
