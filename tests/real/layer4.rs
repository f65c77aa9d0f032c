//! Databases behind a TCP listener, and PROXY headers between real proxies.

use crate::harness::*;
use crate::programs::*;

#[test]
fn each_client_keeps_its_own_redis() {
    let ports = [(); 3].map(|()| Port::reserve());
    let _servers = ports.each_ref().map(|port| redis(port, ""));
    let proxy = Setup::tcp(named_by_port(&ports)).start();
    for visits in 1..4 {
        for host in 1..20 {
            let mut wire = Wire::from_address([127, 0, 1, host], proxy.address);
            assert_eq!(
                wire.send(format!("INCR visits-{host}\r\n")).line().unwrap(),
                format!(":{visits}")
            );
        }
    }
    let cli =
        |port: u16, command: &str| output(format!("redis-cli -h 127.0.0.1 -p {port} {command}"));
    assert!(ports.iter().all(|port| cli(port.number(), "DBSIZE") != "0\n"
        || proxy.metric(&format!("backend_keys backend={}", port.number())) == 0.0));
    assert_eq!(
        cli(proxy.address.port(), "CONFIG GET port"),
        format!("port\n{}\n", proxy.home_of("127.0.0.1"))
    );
}

#[test]
fn memcached_gives_a_large_value_back() {
    let ports = [(); 2].map(|()| Port::reserve());
    let _servers = ports.each_ref().map(|port| {
        Server::start(format!("memcached -u nobody -l 127.0.0.1 -p {}", port.number()), "", port)
    });
    let (proxy, value) = (Setup::tcp(&ports).start(), "v".repeat(900_000));
    assert_eq!(
        proxy.connect().send(format!("set k 0 0 900000\r\n{value}\r\n")).line().unwrap(),
        "STORED"
    );
    let mut wire = proxy.connect();
    assert_eq!(wire.send("get k\r\n").line().unwrap(), "VALUE k 0 900000");
    assert!(wire.line().unwrap() == value);
}

#[test]
fn a_clients_address_goes_from_haproxy_through_to_nginx() {
    let port = Port::reserve();
    let _app = nginx(
        format!("server {{ listen {port} proxy_protocol; return 200 $proxy_protocol_addr; }}"),
        &port,
    );
    for (received, sent) in [("send-proxy", "v2"), ("send-proxy-v2 proxy-v2-options crc32c", "v1")]
    {
        let setup = Setup::tcp([&port])
            .listener("proxy_protocol: true")
            .pool(format!("send_proxy_protocol: {sent}"));
        let (proxy, front) = (
            setup.pool("health: {path: /, interval: 50ms, timeout: 5s, fall: 1}").start(),
            Port::reserve(),
        );
        let _front = haproxy(
            &front,
            format!("mode tcp\nserver s {} check inter 50ms {received}", proxy.address),
        );
        assert_eq!(
            Wire::from_address([127, 0, 1, 9], front.address).get("/", "").text(),
            "127.0.1.9"
        );
        let_pass(300);
        assert_eq!((proxy.metric("backend_up"), proxy.counted("client_errors_total")), (1.0, 0.0));
    }
}
