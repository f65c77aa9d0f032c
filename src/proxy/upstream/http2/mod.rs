//! HTTP/2 to a backend: which streams share a connection.
//!
//! A backend that stops reading one upload can leave no window for the whole connection. So an
//! upload that could be large, such as a gRPC stream, shares only with its own user's, and all
//! other requests share for as long as their bodies together fit the smallest window. A further
//! connection is opened at the backend's limit on streams, so that long calls never make others queue.

mod connection;
mod driver;
mod liveness;
mod stream;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::Deref;
use std::rc::Rc;
use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::balance::Backend;
use crate::clock::Time;
use crate::config::PoolTimeouts;
use crate::proxy::failure::Failure;
use crate::proxy::message::{RequestHead, Upload};
use connection::Connection;
pub(crate) use stream::Stream;

/// A backend says GOAWAY before it closes, so an unused connection is safe to keep for long.
const KEEP_UNUSED: Duration = Duration::from_secs(60);
/// Beyond this many, unused connections are left over from a burst, and are kept only briefly.
const USUAL_UNUSED: usize = 8;
const KEEP_SURPLUS: Duration = Duration::from_secs(2);
const FEW_SHARED_BYTES: usize = 1 << 10;

/// Connections with no stream, the most recently used last. They can serve anybody.
type Unused = Rc<RefCell<VecDeque<Rc<Connection>>>>;

/// One worker's connections to one backend.
#[derive(Default)]
pub(crate) struct Connections {
    shared: Rc<Group>,
    by_owner: RefCell<FxHashMap<u64, Rc<Group>>>,
    unused: Unused,
}

/// Connections that carry streams which may share.
#[derive(Default)]
struct Group {
    in_use: RefCell<Vec<Rc<Connection>>>,
    /// Held while one is being opened, so that a burst of requests does not open one each.
    opening: tokio::sync::Mutex<()>,
}

/// One stream's place on a connection. The last to go makes the connection unused.
struct Lease {
    connection: Rc<Connection>,
    group: Rc<Group>,
    unused: Unused,
    shared_bytes: usize,
}

impl Connections {
    pub(crate) fn is_empty(&self) -> bool {
        self.unused.borrow().is_empty()
    }

    /// Closes the unused connections that have expired, or that may have been lost with another.
    pub(crate) fn close_idle(&self, expired_by: Time) {
        self.by_owner.borrow_mut().retain(|_, group| Rc::strong_count(group) > 1);
        if self.is_empty() {
            return;
        }
        // What cut off one connection, such as a NAT's restart, has probably cut off the others.
        let (now, mut lost_at) = (Time::now(), None);
        let mut note = |it: &Rc<Connection>| lost_at = lost_at.max(it.liveness.doubted_since(now));
        self.unused.borrow().iter().for_each(&mut note);
        self.for_each_in_use(&mut note);

        let mut unused = self.unused.borrow_mut();
        let mut newer = unused.len();
        unused.retain(|connection| {
            newer -= 1;
            let keep_for = if newer < USUAL_UNUSED { KEEP_UNUSED } else { KEEP_SURPLUS };
            connection.last_used.get() + keep_for > expired_by
                && lost_at.is_none_or(|lost_at| connection.liveness.heard_at() > lost_at)
                && connection.is_open()
        });
    }

    /// No connection that is open now takes another stream.
    pub(crate) fn retire_all(&self) {
        self.unused.borrow_mut().clear();
        self.for_each_in_use(|connection| connection.retire());
    }

    fn for_each_in_use(&self, mut visit: impl FnMut(&Rc<Connection>)) {
        for group in self.by_owner.borrow().values().chain([&self.shared]) {
            group.in_use.borrow().iter().for_each(&mut visit);
        }
    }

    /// `owner` tells one user of one client connection from all others.
    pub(super) async fn open_stream(
        &self,
        backend: &Backend,
        (request, upload): (&RequestHead, &Upload),
        owner: u64,
        timeouts: &PoolTimeouts,
    ) -> Result<Box<Stream>, Failure> {
        let (group, shared_bytes) = match upload.length_if_small() {
            Some(length) => (self.shared.clone(), length),
            None => (self.by_owner.borrow_mut().entry(owner).or_default().clone(), 0),
        };
        let lease = |connection: Rc<Connection>| {
            connection.streams.update(|count| count + 1);
            connection.shared_bytes.update(|bytes| bytes + shared_bytes);
            connection.liveness.note_request(timeouts, Time::now());
            Lease { connection, group: group.clone(), unused: self.unused.clone(), shared_bytes }
        };
        if let Some(connection) = self.with_room(&group, shared_bytes) {
            return Stream::open(lease(connection), true, backend, request, upload);
        }
        let open = async {
            // Where few uploads fit on a connection, a burst would wait long for its turns.
            let _alone = match shared_bytes > FEW_SHARED_BYTES {
                true => None,
                false => Some(group.opening.lock().await),
            };
            if let Some(connection) = self.with_room(&group, shared_bytes) {
                return Ok(lease(connection));
            }
            let connection = Connection::open(backend, timeouts).await?;
            group.in_use.borrow_mut().push(connection.clone());
            Ok(lease(connection))
        };
        let lease = tokio::time::timeout(*timeouts.connect, open).await;
        Stream::open(
            lease.unwrap_or(Err(Failure::ConnectTimeout))?,
            false,
            backend,
            request,
            upload,
        )
    }

    /// One of the group's connections, or an unused one that then joins the group.
    fn with_room(&self, group: &Group, shared_bytes: usize) -> Option<Rc<Connection>> {
        let (mut in_use, now) = (group.in_use.borrow_mut(), Time::now());
        let has_room = |connection: &Rc<Connection>| connection.has_room(shared_bytes, now);
        in_use.iter().find(|it| has_room(it)).cloned().or_else(|| {
            let mut unused = self.unused.borrow_mut();
            let newest = unused.iter().rposition(has_room)?;
            unused.remove(newest).inspect(|connection| in_use.push(connection.clone()))
        })
    }
}

impl Deref for Lease {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.connection
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.streams.update(|count| count - 1);
        self.connection.shared_bytes.update(|bytes| bytes - self.shared_bytes);
        if self.streams.get() > 0 {
            return;
        }
        self.last_used.set(Time::now());
        // A backend can go on holding a cancelled upload's bytes, and with them the whole window.
        if self.blocked_since.get().is_some() {
            self.retire();
        }
        self.group.in_use.borrow_mut().retain(|other| !Rc::ptr_eq(other, &self.connection));
        if self.is_open() {
            self.unused.borrow_mut().push_back(self.connection.clone());
        }
    }
}
