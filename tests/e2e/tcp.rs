//! `protocol: tcp`.

use std::io::ErrorKind;

use crate::harness::*;

#[cfg(target_os = "linux")]
#[test]
fn clients_stick_by_address_and_the_server_may_speak_first() {
    let apps = ["a", "b", "c"].map(App::greeting);
    let proxy = Setup::tcp(&apps).start();
    for host in 1..30 {
        let mut wire = Wire::from_address([127, 0, 1, host], proxy.address);
        assert_eq!(wire.line().unwrap(), proxy.home_of(&format!("127.0.1.{host}")));
        assert!(wire.echoes());
    }
    proxy.await_metric("tunnel_bytes_total direction=sent", 29 * 5);
    proxy.await_metric("tunnel_bytes_total direction=received", 29 * 7);
    proxy.await_metric("backend_in_flight", 0);
}

#[test]
fn a_half_close_passes_both_ways() {
    let counting = App::raw("a", |wire| {
        let count = wire.rest().map_or(0, |bytes| bytes.len());
        wire.send(count.to_string());
    });
    let proxy = Setup::tcp([&counting]).start();
    assert_eq!(
        proxy.connect().send(vec![1; 5_000_000]).finish_writing().rest(),
        Ok(b"5000000".into())
    );

    let (tell, heard) = std::sync::mpsc::channel();
    let listening =
        App::raw("a", move |wire| _ = tell.send(wire.send("bye").finish_writing().rest()));
    let proxy = Setup::tcp([&listening]).without_probes().start();
    let mut wire = proxy.connect();
    assert_eq!(wire.rest(), Ok(b"bye".into()));
    wire.send("one more thing").finish_writing();
    assert_eq!(heard.recv_timeout(TIMEOUT), Ok(Ok(b"one more thing".into())));
}

#[test]
fn a_reset_passes_as_a_reset() {
    let (tell, heard) = std::sync::mpsc::channel();
    let app = App::raw("a", move |wire| match wire.send("hi\n").line().as_deref() {
        Some("reset") => wire.reset_on_drop(),
        _ => _ = tell.send(wire.send("ok\n").rest()),
    });
    let proxy = Setup::tcp([&app]).without_probes().start();
    let mut wire = proxy.connect();
    wire.line();
    assert_eq!(wire.send("reset\n").rest(), Err(ErrorKind::ConnectionReset));

    let mut wire = proxy.connect();
    assert_eq!([wire.line().unwrap(), wire.send("wait\n").line().unwrap()], ["hi", "ok"]);
    wire.reset_on_drop();
    drop(wire);
    assert_eq!(heard.recv_timeout(TIMEOUT), Ok(Err(ErrorKind::ConnectionReset)));
}

#[test]
fn bulk_data_arrives_intact_under_backpressure() {
    let app = App::greeting("a");
    let proxy = Setup::tcp([&app]).start();
    let bytes: Vec<u8> = (0..100_000_000u32).map(|n| (n % 251) as u8).collect();
    let mut wire = proxy.connect();
    wire.line();
    let mut writer = Wire::over(wire.tcp.try_clone().unwrap());
    std::thread::scope(|scope| {
        let writing = scope.spawn(|| _ = writer.send(&bytes).finish_writing());
        let_pass(500);
        assert!(!writing.is_finished(), "nobody reads, so the writer must be held up");
        assert!(wire.rest().unwrap() == bytes);
    });
}

#[test]
fn a_connection_fails_over_and_with_no_backend_is_closed() {
    let apps = ["a", "b"].map(App::greeting);
    let proxy = Setup::tcp(&apps).start();
    let owner = proxy.connect().line().unwrap();
    apps.iter().find(|app| app.name() == owner).unwrap().stop();
    assert!(proxy.connect().line().is_some_and(|name| name != owner));
    apps.iter().for_each(App::stop);
    assert_eq!(proxy.connect().rest(), Ok(vec![]));
}

fn client_hello(name: &str, alpn: &[&str]) -> Vec<u8> {
    let mut session = rustls::ClientConnection::new(
        Authority::new().client(alpn),
        name.to_owned().try_into().unwrap(),
    )
    .unwrap();
    let mut hello = Vec::new();
    session.write_tls(&mut hello).unwrap();
    hello
}

#[test]
fn the_server_name_is_read_from_a_long_hello_that_comes_in_pieces() {
    let apps = ["a", "b", "c"].map(App::greeting);
    let proxy = Setup::tcp(&apps).pool("key: sni").start();
    for name in (0..8).map(|n| format!("tenant-{n}.test")) {
        let (hello, mut wire) = (client_hello(&name, &[&*"x".repeat(250); 30]), proxy.connect());
        for piece in [&hello[..3], &hello[3..50], &hello[50..5000]] {
            assert!(wire.send(piece).is_silent_for(10));
        }
        assert_eq!(wire.send(&hello[5000..]).line().unwrap(), proxy.home_of(&name));
        assert!(wire.bytes(hello.len()).unwrap() == hello);
    }
}

#[test]
fn a_broken_or_stalled_hello_ends_only_that_connection() {
    let app = App::greeting("a");
    let proxy = Setup::tcp([&app])
        .listener("timeouts: {request_head: 1s}")
        .pool("key: sni")
        .without_probes()
        .start();
    assert!(proxy.connect().send(b"\x16\x03\x01\x00\x05\x01\x00\x00\x01x").ends());
    assert!(proxy.connect().send(&client_hello("a.test", &[])[..40]).ends());
    proxy.await_metric("client_errors_total error=client_hello", 1);
    proxy.await_metric("client_errors_total error=timeout", 1);
    assert_eq!(app.accepted(), 0);
}

#[test]
fn the_server_name_is_read_from_old_and_odd_hellos() {
    let apps = ["a", "b", "c"].map(App::greeting);
    let proxy = Setup::tcp(&apps).pool("key: [sni, client_ip]").start();
    let sized = |bytes: &[u8]| [&(bytes.len() as u16).to_be_bytes(), bytes].concat();
    let tls10 = |extensions: &[u8], record_size: usize| {
        let hello = [b"\x03\x01", &[7; 32][..], b"\0\0\x02\0\x2f\x01\0", extensions].concat();
        let message = [b"\x01\0", &sized(&hello)[..]].concat();
        Vec::from_iter(
            message.chunks(record_size).flat_map(|it| [b"\x16\x03\x01", &sized(it)[..]].concat()),
        )
    };
    let who = |hello: Vec<u8>| proxy.connect().send(hello).line().unwrap();
    for (name, record_size) in (0..9).map(|n| format!("T{n}.test.")).zip([1, 20, 999].repeat(3)) {
        let names = sized(&[b"\0", &sized(name.as_bytes())[..]].concat());
        let extensions = sized(&[b"\xfa\xfa\0\0\0\0", &sized(&names)[..]].concat());
        assert_eq!(who(tls10(&extensions, record_size)), proxy.home_of(&name.to_lowercase()[..7]));
    }
    assert_eq!(who(tls10(b"", 999)), proxy.home_of("127.0.0.1"));
}

#[test]
fn urgent_data_loses_and_delays_no_ordinary_byte_either_way() {
    fn send_blocks(wire: &mut Wire, size: usize) {
        for _ in 0..10 {
            socket2::SockRef::from(&wire.send(vec![b'x'; size]).tcp)
                .send_out_of_band(b"!")
                .unwrap();
            assert_eq!(wire.send("xx\n").line().unwrap(), (size + 2).to_string());
        }
    }
    fn count_lines(wire: &mut Wire) {
        while let Some(line) = wire.line() {
            wire.send(format!("{}\n", line.matches('x').count()));
        }
    }
    for size in [10, 500_000] {
        let counting = App::raw("a", count_lines);
        send_blocks(&mut Setup::tcp([&counting]).start().connect(), size);

        let (tell, heard) = std::sync::mpsc::channel();
        let sending = App::raw("a", move |wire| _ = (send_blocks(wire, size), tell.send(())));
        count_lines(&mut Setup::tcp([&sending]).without_probes().start().connect());
        assert_eq!(heard.recv_timeout(TIMEOUT), Ok(()));
    }
}

#[cfg(target_os = "linux")]
#[test]
fn both_sockets_of_a_tunnel_have_keepalive() {
    let app = App::raw("a", |wire| {
        let port = wire.tcp.peer_addr().unwrap().port();
        wire.send(format!("{port}\n")).ends();
    });
    let proxy = Setup::tcp([&app]).start();
    let mut wire = proxy.connect();
    let toward_backend = (wire.line().unwrap().parse().unwrap(), app.port.number());
    for (local, remote) in
        [(proxy.address.port(), wire.tcp.local_addr().unwrap().port()), toward_backend]
    {
        let ends = format!(":{local:04X} 0100007F:{remote:04X} ");
        wait_until("the keepalive timer", || {
            let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
            let row = table.lines().find(|row| row.contains(&ends));
            row.is_some_and(|row| row.split_whitespace().nth(5).unwrap().starts_with("02"))
        });
    }
}
