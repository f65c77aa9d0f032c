//! A backend that does what the test says, and can be stopped and started on its port.

use std::collections::HashMap;
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use socket2::{Domain, Socket, Type};

use super::{Message, Port, Wire};

type Script = dyn Fn(TcpStream, &State) + Send + Sync;

pub struct App {
    pub port: Port,
    state: Arc<State>,
    script: Arc<Script>,
    accepting: Mutex<Option<JoinHandle<()>>>,
}

#[derive(Default)]
pub struct State {
    name: String,
    seen: Mutex<Vec<Message>>,
    open: Mutex<HashMap<usize, TcpStream>>,
    accepted: AtomicUsize,
    stopped: AtomicBool,
    frozen: AtomicBool,
}

pub fn apps<const N: usize>() -> [App; N] {
    std::array::from_fn(|index| App::named(&char::from(b'a' + index as u8).to_string()))
}

impl State {
    /// Answers 200 with its name and the request's body. After an upgrade it echoes.
    fn serve(&self, mut wire: Wire) {
        while let Some(request) = wire.message() {
            self.seen.lock().unwrap().push(request.clone());
            let name = &self.name;
            if self.frozen.load(SeqCst) {
                continue;
            }
            if let Some(protocol) = request.field("upgrade") {
                let head = format!("HTTP/1.1 101 Switching Protocols\r\nX-App: {name}\r\n");
                wire.send(format!("{head}Connection: Upgrade\r\nUpgrade: {protocol}\r\n\r\n"));
                return wire.echo_until_closed();
            }
            let length = request.body.len();
            let head =
                format!("HTTP/1.1 200 OK\r\nX-App: {name}\r\nContent-Length: {length}\r\n\r\n");
            wire.send([head.as_bytes(), &request.body].concat());
        }
    }
}

impl App {
    pub fn named(name: &str) -> Self {
        Self::new(name, |tcp, state| state.serve(Wire::over(tcp)))
    }

    pub fn over_tls(name: &str, config: Arc<rustls::ServerConfig>) -> Self {
        Self::new(name, move |tcp, state| {
            let session = rustls::ServerConnection::new(config.clone()).unwrap();
            state.serve(Wire::wrapping(tcp, |tcp| rustls::StreamOwned::new(session, tcp)));
        })
    }

    /// Runs `script` on each connection, a probe's included.
    pub fn raw(name: &str, script: impl Fn(&mut Wire) + Send + Sync + 'static) -> Self {
        Self::new(name, move |tcp, _| script(&mut Wire::over(tcp)))
    }

    /// Runs `script` on each whole request. The connection closes when it gives false.
    pub fn scripted(
        name: &str,
        script: impl Fn(&Message, &mut Wire) -> bool + Send + Sync + 'static,
    ) -> Self {
        Self::new(name, move |tcp, state| {
            let mut wire = Wire::over(tcp);
            let note = |request: &Message| state.seen.lock().unwrap().push(request.clone());
            while wire.message().inspect(note).is_some_and(|request| script(&request, &mut wire)) {}
        })
    }

    /// Answers with the fields that the request asks for in `X-Reply-With`, and with the status in
    /// `X-Reply-Status`.
    pub fn obliging(name: &str) -> Self {
        let app = name.to_owned();
        Self::scripted(name, move |request, wire| {
            let status = request.field("x-reply-status").unwrap_or("200");
            let fields: String =
                request.all("x-reply-with").iter().map(|line| format!("{line}\r\n")).collect();
            wire.try_send(format!(
                "HTTP/1.1 {status} X\r\nX-App: {app}\r\n{fields}Content-Length: 0\r\n\r\n"
            ))
            .is_ok()
        })
    }

    pub fn answering(response: impl AsRef<[u8]> + Send + Sync + 'static) -> Self {
        Self::scripted("a", move |_, wire| wire.try_send(&response).is_ok())
    }

    /// Speaks first, with its name on a line, and then echoes.
    pub fn greeting(name: &str) -> Self {
        Self::new(name, |tcp, state| {
            Wire::over(tcp).send(format!("{}\n", state.name)).echo_until_closed()
        })
    }

    pub(super) fn new(
        name: &str,
        script: impl Fn(TcpStream, &State) + Send + Sync + 'static,
    ) -> Self {
        let state = Arc::new(State { name: name.into(), ..State::default() });
        let app =
            Self { port: Port::reserve(), state, script: Arc::new(script), accepting: None.into() };
        app.start();
        app
    }

    pub fn start(&self) {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.set_reuse_port(true).unwrap();
        socket.bind(&self.port.address.into()).unwrap();
        socket.listen(1024).unwrap();
        let (state, script) = (self.state.clone(), self.script.clone());
        state.stopped.store(false, SeqCst);
        let accept = move || {
            while let Some((tcp, _)) = socket.accept().ok().filter(|_| !state.stopped.load(SeqCst))
            {
                let (state, script, tcp) = (state.clone(), script.clone(), TcpStream::from(tcp));
                // An app that gave up as soon as a test does would pass for the proxy closing.
                let _ = tcp.set_read_timeout(Some(10 * super::TIMEOUT));
                let number = state.accepted.fetch_add(1, SeqCst);
                state.open.lock().unwrap().insert(number, tcp.try_clone().unwrap());
                std::thread::spawn(move || {
                    script(tcp, &state);
                    state.open.lock().unwrap().remove(&number);
                });
            }
            // A process that another test is just starting may hold a copy of the descriptor.
            let _ = socket.shutdown(Shutdown::Both);
        };
        *self.accepting.lock().unwrap() = Some(std::thread::spawn(accept));
    }

    /// As if the process had been killed.
    pub fn stop(&self) {
        let Some(accepting) = self.accepting.lock().unwrap().take() else { return };
        self.state.stopped.store(true, SeqCst);
        let _wakes_it = TcpStream::connect(self.port.address);
        accepting.join().unwrap();
        self.state.open.lock().unwrap().values().for_each(|tcp| _ = tcp.shutdown(Shutdown::Both));
    }

    /// While frozen it accepts connections and answers nothing.
    pub fn freeze(&self, frozen: bool) {
        self.state.frozen.store(frozen, SeqCst);
    }

    pub fn name(&self) -> &str {
        &self.state.name
    }

    pub fn seen(&self) -> Vec<Message> {
        self.state.seen.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn last(&self) -> Message {
        self.state.seen.lock().unwrap().last().cloned().expect("a request")
    }

    pub fn accepted(&self) -> usize {
        self.state.accepted.load(SeqCst)
    }

    pub fn open(&self) -> usize {
        self.state.open.lock().unwrap().len()
    }

    /// Its line in a config, with these further settings.
    pub fn with(&self, settings: &str) -> String {
        format!("{{name: '{}', address: '{}', {settings}}}", self.name(), self.port)
    }
}

impl std::fmt::Display for App {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.with(""))
    }
}

impl Drop for App {
    fn drop(&mut self) {
        self.stop();
    }
}
