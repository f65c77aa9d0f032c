//! An HTTP/2 response is done when its client has it, however slowly that reads.

use std::time::Duration;

use rustix::process::Signal;

use crate::harness::http2::{Client, block_on, frame, next_frame, next_piece};
use crate::harness::*;

fn download(size: usize) -> App {
    App::answering(format!("HTTP/1.1 200 OK\r\nContent-Length: {size}\r\n\r\n{}", "x".repeat(size)))
}

#[test]
fn an_end_that_waits_for_window_outlasts_a_shutdown_and_the_idle_timer() {
    let app = download(12_000);
    for stops in [true, false] {
        let mut proxy = Setup::of([&app]).listener("timeouts: {keep_alive: 100ms}").start();
        block_on(async {
            let (response, _) =
                Client::with_window(proxy.address, 4096).await.open("GET", "/", &[]).await;
            let mut body = response.await.unwrap().into_body();
            if stops {
                proxy.signal(Signal::TERM);
            }
            tokio::time::sleep(Duration::from_secs(3)).await;
            let mut length = 0;
            while let Some(piece) = next_piece(&mut body).await {
                length += piece.unwrap().len();
            }
            assert_eq!(length, 12_000);
        });
        assert!(!stops || proxy.exit_status() == Some(0));
    }
}

#[test]
fn a_window_update_after_a_shutdowns_last_write_meets_no_closed_socket() {
    const SIZE: usize = 2 << 20;
    let app = download(SIZE);
    let mut proxy = Setup::of([&app]).start();
    let mut wire = proxy.connect();
    wire.send(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").send(frame(4, 0, 0, b"\0\x04\x10\0\0\0"));
    wire.send(frame(8, 0, 0, b"\x10\0\0\0")).send(frame(1, 5, 1, b"\x82\x86\x84\x01\x01a"));
    let mut length = 0;
    while length < SIZE {
        let (kind, payload) =
            next_frame(&mut wire).unwrap_or_else(|| panic!("it ended after {length} bytes"));
        match kind {
            0 if length == 0 => proxy.signal(Signal::TERM),
            6 => _ = wire.send(frame(6, 1, 0, &payload)),
            _ => {}
        }
        length += if kind == 0 { payload.len() } else { 0 };
        wire.try_send(frame(8, 0, 0, b"\0\0\0\x01")).unwrap();
        let_pass(payload.len() as u64 / 500);
    }
    drop(wire);
    assert_eq!(proxy.exit_status(), Some(0));
}
