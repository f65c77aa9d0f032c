//! One connection, spoken byte by byte, so that a test shows exactly what was on the wire.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::time::Duration;

use super::TIMEOUT;

pub trait Io: Read + Write + Send {}
impl<T: Read + Write + Send> Io for T {}

pub struct Wire {
    pub tcp: TcpStream,
    pub io: BufReader<Box<dyn Io>>,
}

/// An HTTP/1 request or response.
#[derive(Clone, Debug, Default)]
pub struct Message {
    pub line: String,
    pub fields: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Message {
    pub fn status(&self) -> u16 {
        self.line[9..12].parse().unwrap()
    }

    pub fn target(&self) -> &str {
        self.line.split(' ').nth(1).unwrap()
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        let named = self.fields.iter().filter(|(known, _)| known.eq_ignore_ascii_case(name));
        named.map(|(_, value)| &**value).collect()
    }

    pub fn field(&self, name: &str) -> Option<&str> {
        self.all(name).first().copied()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    /// The name of the app that answered.
    #[track_caller]
    pub fn app(&self) -> String {
        self.field("x-app").unwrap_or_else(|| panic!("no app answered: {self:?}")).into()
    }

    /// The status and the error in `Proxy-Status`.
    pub fn failure(&self) -> (u16, &str) {
        let error =
            self.field("proxy-status").and_then(|text| text.strip_prefix("stickler; error="));
        (self.status(), error.unwrap_or(""))
    }
}

impl Wire {
    pub fn to(address: SocketAddr) -> Self {
        Self::over(TcpStream::connect(address).unwrap())
    }

    /// Connects from another address of the loopback range.
    pub fn from_address(source: [u8; 4], address: SocketAddr) -> Self {
        let socket =
            socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from((source, 0)).into()).unwrap();
        socket.connect(&address.into()).unwrap();
        Self::over(socket.into())
    }

    pub fn over(tcp: TcpStream) -> Self {
        Self::wrapping(tcp, |tcp| tcp)
    }

    pub fn wrapping<T: Io + 'static>(tcp: TcpStream, wrap: impl FnOnce(TcpStream) -> T) -> Self {
        let _ = tcp.set_nodelay(true);
        let _ = tcp.set_read_timeout(tcp.read_timeout().ok().flatten().or(Some(TIMEOUT)));
        Self { io: BufReader::new(Box::new(wrap(tcp.try_clone().unwrap()))), tcp }
    }

    pub fn try_send(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.io.get_mut().write_all(bytes.as_ref())?;
        self.io.get_mut().flush()
    }

    /// If the other end has gone, the next read shows it.
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        let _ = self.try_send(bytes);
        self
    }

    pub fn line(&mut self) -> Option<String> {
        let mut line = Vec::new();
        self.io.read_until(b'\n', &mut line).ok()?;
        Some(String::from_utf8_lossy(line.strip_suffix(b"\n")?).trim_end_matches('\r').into())
    }

    pub fn bytes(&mut self, count: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; count];
        self.io.read_exact(&mut bytes).ok().map(|()| bytes)
    }

    fn fields(&mut self) -> Option<Vec<(String, String)>> {
        let mut fields = Vec::new();
        while let Some((name, value)) = self.line()?.split_once(':') {
            fields.push((name.to_owned(), value.trim().to_owned()));
        }
        Some(fields)
    }

    pub fn head(&mut self) -> Option<Message> {
        Some(Message { line: self.line()?, fields: self.fields()?, body: Vec::new() })
    }

    /// Empty for the last chunk.
    pub fn chunk(&mut self) -> Option<Vec<u8>> {
        let size = usize::from_str_radix(&self.line()?, 16).ok()?;
        self.bytes(size).filter(|_| size == 0 || self.line().is_some())
    }

    /// Reads the body that `head` announces. Trailers join the fields. `None` if it is cut short.
    pub fn body(&mut self, mut head: Message) -> Option<Message> {
        if head.field("transfer-encoding") == Some("chunked") {
            while let Some(chunk) = Some(self.chunk()?).filter(|chunk| !chunk.is_empty()) {
                head.body.extend(chunk);
            }
            head.fields.extend(self.fields()?);
        } else if let Some(length) = head.field("content-length") {
            head.body = self.bytes(length.parse().ok()?)?;
        } else if head.line.starts_with("HTTP/") && !matches!(head.status(), ..200 | 204 | 304) {
            head.body = self.rest().ok()?;
        }
        Some(head)
    }

    pub fn message(&mut self) -> Option<Message> {
        self.head().and_then(|head| self.body(head))
    }

    #[track_caller]
    pub fn ask(&mut self, request: impl AsRef<[u8]>) -> Message {
        self.send(request).message().expect("a whole response")
    }

    /// `fields` are whole lines, separated by CRLF.
    #[track_caller]
    pub fn get(&mut self, target: &str, fields: &str) -> Message {
        let end = if fields.is_empty() { "" } else { "\r\n" };
        self.ask(format!("GET {target} HTTP/1.1\r\nHost: site.test\r\n{fields}{end}\r\n"))
    }

    #[track_caller]
    pub fn visit(&mut self, user: &str) -> Message {
        self.get("/", &format!("X-User: {user}"))
    }

    #[track_caller]
    pub fn upload(&mut self, method_and_target: &str, user: &str, body: &str) -> Message {
        let fields = format!("Host: site.test\r\nX-User: {user}\r\nContent-Length: {}", body.len());
        self.ask(format!("{method_and_target} HTTP/1.1\r\n{fields}\r\n\r\n{body}"))
    }

    /// Opens a WebSocket-like tunnel to an [`App::named`](super::App::named), and gives its name.
    #[track_caller]
    pub fn upgrade(&mut self, user: &str) -> String {
        let response =
            self.get("/", &format!("X-User: {user}\r\nConnection: Upgrade\r\nUpgrade: websocket"));
        assert_eq!(response.status(), 101);
        response.app()
    }

    pub fn echoes(&mut self) -> bool {
        self.send("ping\n").line().is_some_and(|line| line == "ping")
    }

    pub fn echo_until_closed(&mut self) {
        while let Ok(bytes @ [_, ..]) = self.io.fill_buf() {
            let bytes = bytes.to_vec();
            self.io.consume(bytes.len());
            self.send(bytes);
        }
    }

    /// All that comes until the end, or how it ended badly.
    pub fn rest(&mut self) -> Result<Vec<u8>, ErrorKind> {
        let mut rest = Vec::new();
        self.io.read_to_end(&mut rest).map(|_| rest).map_err(|error| error.kind())
    }

    /// Waits for the other end to close or reset.
    pub fn ends(&mut self) -> bool {
        !matches!(self.rest(), Err(ErrorKind::WouldBlock | ErrorKind::TimedOut))
    }

    /// Whether nothing at all happens for this long.
    pub fn is_silent_for(&mut self, millis: u64) -> bool {
        let usual = self.tcp.read_timeout().unwrap();
        self.tcp.set_read_timeout(Some(Duration::from_millis(millis))).unwrap();
        let silent = self.io.fill_buf().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        let _ = self.tcp.set_read_timeout(usual);
        silent
    }

    pub fn finish_writing(&mut self) -> &mut Self {
        let _ = self.tcp.shutdown(Shutdown::Write);
        self
    }

    pub fn reset_on_drop(&self) {
        socket2::SockRef::from(&self.tcp).set_linger(Some(Duration::ZERO)).unwrap();
    }
}
