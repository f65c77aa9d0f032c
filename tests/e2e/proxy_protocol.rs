//! PROXY headers, in and out.

use crate::harness::*;

const V2: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
const GET: &[u8] = b"GET / HTTP/1.1\r\nHost: a\r\n\r\n";
/// From 192.0.2.7:1000 to 192.0.2.1:80.
const ADDRESSES: &[u8] = b"\xc0\x00\x02\x07\xc0\x00\x02\x01\x03\xe8\x00\x50";

#[test]
fn the_address_in_the_header_is_the_client_and_what_follows_is_kept() {
    let [app] = apps();
    let proxy = Setup::of([&app]).listener("proxy_protocol: true").start();
    for (header, client) in [
        (b"PROXY TCP4 192.0.2.7 192.0.2.1 1000 80\r\n".to_vec(), "192.0.2.7"),
        (b"PROXY TCP6 2001:db8::7 2001:db8::1 1000 80\r\n".to_vec(), "2001:db8::7"),
        (b"PROXY TCP6 ::ffff:192.0.2.7 ::1 1000 80\r\n".to_vec(), "192.0.2.7"),
        (b"PROXY UNKNOWN whatever\r\n".to_vec(), "127.0.0.1"),
        ([V2, b"\x21\x11\x00\x0c", ADDRESSES].concat(), "192.0.2.7"),
        ([V2, b"\x21\x11\x00\x11", ADDRESSES, b"\xea\x00\x02hi"].concat(), "192.0.2.7"),
        ([V2, b"\x20\x00\x00\x00"].concat(), "127.0.0.1"),
        ([V2, b"\x20\x11\x00\x0c", ADDRESSES].concat(), "127.0.0.1"),
        ([V2, b"\x20\x11\x00\x00"].concat(), "127.0.0.1"),
        ([V2, b"\x20\x31\x00\x00"].concat(), "127.0.0.1"),
        ([V2, b"\x20\xff\x00\x0c", ADDRESSES].concat(), "127.0.0.1"),
        ([V2, b"\x21\x10\x00\x0c", ADDRESSES].concat(), "127.0.0.1"),
    ] {
        assert_eq!(proxy.connect().ask([&header, GET].concat()).status(), 200);
        assert_eq!(app.last().field("x-forwarded-for"), Some(client));
        let mut wire = proxy.connect();
        header.iter().for_each(|&byte| assert!(wire.send([byte]).is_silent_for(1), "{header:?}"));
        assert_eq!(wire.ask(GET).status(), 200);
    }
}

#[test]
fn a_missing_malformed_or_stalled_header_ends_the_connection() {
    let [app] = apps();
    let proxy = Setup::of([&app])
        .listener("proxy_protocol: true")
        .listener("timeouts: {request_head: 1s}")
        .without_probes()
        .start();
    for start in [
        GET,
        b"PROXY TCP4 nonsense 1 2 3\r\n",
        &[b"PROXY ".as_slice(), &[b'x'; 200]].concat(),
        b"PROXY TC",
    ] {
        assert!(proxy.connect().send(start).message().is_none());
    }
    proxy.await_metric("client_errors_total error=proxy_header", 3);
    proxy.await_metric("client_errors_total error=timeout", 1);
    assert_eq!(app.accepted(), 0);
}

#[test]
fn only_trusted_proxies_may_send_one() {
    let proxy = Setup::without_traffic()
        .listener("proxy_protocol: true")
        .listener("trusted_proxies: 192.0.2.0/24")
        .start();
    assert!(proxy.connect().send([b"PROXY UNKNOWN\r\n", GET].concat()).message().is_none());
    proxy.await_metric("client_errors_total error=untrusted_proxy", 1);
}

#[test]
fn backends_are_told_the_client() {
    let app = App::raw("a", Wire::echo_until_closed);
    let dual_stack =
        Setup::tcp([&app]).listener("address: ':0'").pool("send_proxy_protocol: v1").start();
    let mut wire = dual_stack.connect();
    let ports = (wire.tcp.local_addr().unwrap().port(), dual_stack.address.port());
    assert_eq!(
        wire.line().unwrap(),
        format!("PROXY TCP4 127.0.0.1 127.0.0.1 {} {}", ports.0, ports.1)
    );

    let chained =
        Setup::tcp([&app]).listener("proxy_protocol: true").pool("send_proxy_protocol: v2").start();
    let echoed = chained
        .connect()
        .send("PROXY TCP4 192.0.2.7 192.0.2.1 1000 80\r\nhello")
        .finish_writing()
        .rest();
    assert_eq!(echoed.unwrap(), [V2, b"\x21\x11\x00\x0c", ADDRESSES, b"hello"].concat());
}

#[test]
fn probes_send_a_header_too() {
    let (tell, heard) = std::sync::mpsc::channel();
    let app = App::raw("a", move |wire| _ = tell.send(wire.line()));
    let _proxy = Setup::tcp([&app]).with_quick_probes().pool("send_proxy_protocol: v1").start();
    assert_eq!(heard.recv_timeout(TIMEOUT).unwrap().unwrap(), "PROXY UNKNOWN");
}
