//! `steady PORT RATE SECONDS RETRIES` sends GETs to a loopback port at a fixed rate, and prints the
//! 99th percentile of their latency in microseconds. Each request counts from when it was due, so a
//! stall cannot hide by slowing the load down.
//!
//! It never sleeps, because waking up would add more delay than a proxy does. Run it at idle
//! priority, so that a backend on the same core is not kept waiting.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::{Duration, Instant};

const CONNECTIONS: usize = 64;
const KEYS: u32 = 5000;
const BODY: [u8; 64] = [b'x'; 64];
const PATIENCE: Duration = Duration::from_secs(10);

struct Request {
    stream: TcpStream,
    number: u32,
    retries: u32,
    response: Vec<u8>,
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<u32> =
        std::env::args().skip(1).map(|text| text.parse()).collect::<Result<_, _>>()?;
    let [port, rate, seconds, retries] = arguments[..] else {
        return Err("usage: steady PORT RATE SECONDS RETRIES".into());
    };
    let port = u16::try_from(port)?;
    let mut idle = (0..CONNECTIONS).map(|_| connect(port)).collect::<io::Result<VecDeque<_>>>()?;
    let start = Instant::now() + Duration::from_millis(50);
    let due = |number: u32| start + Duration::from_secs(number.into()) / rate;

    let (mut open, mut latencies, mut next) = (VecDeque::new(), Vec::new(), 0);
    while next < rate * seconds || !open.is_empty() {
        if next < rate * seconds
            && due(next) <= Instant::now()
            && let Some(stream) = idle.pop_front()
        {
            open.push_back(Request::send(stream, next, retries));
            next += 1;
        }
        let Some(mut request) = open.pop_front() else { continue };
        match request.is_answered() {
            Ok(true) => {
                latencies.push(due(request.number).elapsed());
                idle.push_back(request.stream);
            }
            Ok(false) if due(request.number).elapsed() < PATIENCE => open.push_back(request),
            Ok(false) => return Err("a request went unanswered".into()),
            // A proxy that reloads may close a kept-alive connection, and a browser would go again.
            Err(error) => {
                let retries = request.retries.checked_sub(1).ok_or(error)?;
                open.push_back(Request::send(connect(port)?, request.number, retries));
            }
        }
    }
    latencies.sort_unstable();
    println!("{}", latencies[latencies.len() * 99 / 100].as_micros());
    Ok(())
}

fn connect(port: u16) -> io::Result<TcpStream> {
    let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_nonblocking(true)?;
    stream.set_nodelay(true).map(|()| stream)
}

impl Request {
    fn send(mut stream: TcpStream, number: u32, retries: u32) -> Self {
        let key = number % KEYS;
        let head = format!("GET / HTTP/1.1\r\nHost: site.test\r\nX-User: user-{key}\r\n\r\n");
        // If this fails, so does the read that follows.
        let _ = stream.write_all(head.as_bytes());
        Self { stream, number, retries, response: Vec::new() }
    }

    fn is_answered(&mut self) -> io::Result<bool> {
        let mut room = [0; 1024];
        match self.stream.read(&mut room) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            read => self.response.extend_from_slice(&room[..read?]),
        }
        Ok(self.response.ends_with(&BODY))
    }
}
