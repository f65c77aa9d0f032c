//! What the end-to-end tests share: the real binary, scripted backends, and raw connections.
//! Everything is on loopback, on ports that the system chooses.

// Each test binary uses its own part of this.
#![allow(dead_code, unused_imports)]

mod api_server;
mod app;
mod certificates;
pub mod http2;
mod load;
mod mock_admin;
mod name_server;
mod process;
mod proxy;
mod setup;
mod wire;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

pub use api_server::ApiServer;
pub use app::{App, apps};
pub use certificates::Authority;
pub use load::Load;
pub use mock_admin::MockAdmin;
pub use name_server::{DnsReply, NameServer};
pub use process::{Output, Process, command, run};
pub use proxy::Proxy;
pub use setup::Setup;
pub use wire::{Message, Wire};

/// Only a test that fails waits this long.
pub const TIMEOUT: Duration = Duration::from_secs(30);

#[track_caller]
pub fn wait_for<T>(what: &str, mut found: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        if let Some(found) = found() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// For tests of timeouts, where the passing of time is the subject.
pub fn let_pass(millis: u64) {
    std::thread::sleep(Duration::from_millis(millis));
}

pub fn users(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("user-{number}")).collect()
}

#[track_caller]
pub fn assert_near(value: f64, expected: f64, margin: f64) {
    assert!((value - expected).abs() <= margin, "{value} is not within {margin} of {expected}");
}

#[track_caller]
pub fn assert_has(text: impl AsRef<str>, part: impl AsRef<str>) {
    let (text, part) = (text.as_ref(), part.as_ref());
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}

/// A port that no other test can be given. It refuses connections until a server binds it too.
pub struct Port {
    pub address: SocketAddr,
    _held: Socket,
}

impl Port {
    pub fn reserve() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.set_reuse_port(true).unwrap();
        Self { address: socket.local_addr().unwrap().as_socket().unwrap(), _held: socket }
    }

    pub fn number(&self) -> u16 {
        self.address.port()
    }

    pub fn wait_until_open(&self) {
        wait_until("the port to open", || std::net::TcpStream::connect(self.address).is_ok());
    }
}

impl std::fmt::Display for Port {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.address.fmt(f)
    }
}
