use std::path::Path;
use std::time::Duration;

use super::Config;

const CLEAN: &str = "\
listeners:
  - address: 127.0.0.1:8080
pools:
  web:
    key:
      - header: X-User-Id
      - client_ip
    backends:
      - { name: a, address: 10.0.0.1:80, weight: 2 }
      - { name: b, address: 10.0.0.2:80, weight: 2 }
";

fn parse(bytes: impl AsRef<[u8]>) -> Result<Config, String> {
    let env = |name: &str| (name == "TWO").then(|| "2".to_owned());
    Config::parse_with(bytes.as_ref(), Path::new("etc/c.yaml"), &env).map_err(|e| e.to_string())
}

fn with_pool(settings: &str) -> String {
    format!("{CLEAN}    {}\n", settings.replace('\n', "\n    "))
}

fn with_listener(settings: &str) -> String {
    CLEAN.replace("pools:", &format!("    {}\npools:", settings.replace('\n', "\n    ")))
}

#[track_caller]
fn assert_refused(text: impl AsRef<[u8]>, message: &str) {
    let error = parse(text).expect_err(message);
    assert!(error.contains(message), "{error}\nshould say: {message}");
}

#[test]
fn however_it_was_saved_a_file_gives_the_same_config() {
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let merged = CLEAN.replace("weight: 2", "<<: *heavy");
    let saved: [Vec<u8>; 12] = [
        format!("\u{feff}{CLEAN}").into(),
        CLEAN.replace('\n', "\r\n").into(),
        CLEAN.replace('\n', "  \n\n").into(),
        format!("---\n{}", CLEAN.trim_end()).into(),
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        [b"# Zo\xeb\x92s pool\n", CLEAN.as_bytes()].concat(),
        CLEAN.replace("weight: 2", "weight: \"2\"").into(),
        CLEAN.replace("weight: 2", "weight: '${TWO}', drain: '${NOT_SET:-false}'").into(),
        CLEAN.replace("backends", "Backends").replace("client_ip", "CLIENT_IP").into(),
        format!("x-common: &heavy {{weight: 2}}\n{merged}").into(),
    ];
    let clean = format!("{:?}", parse(CLEAN).unwrap());
    for bytes in saved {
        assert_eq!(format!("{:?}", parse(&bytes).unwrap()), clean);
    }
}

#[test]
fn an_error_gives_file_line_key_and_advice() {
    assert_eq!(
        parse(CLEAN.replacen("weight", "wieght", 1)).unwrap_err(),
        r#"etc/c.yaml:9:42: unknown key "wieght" in pools.web.backends[0]; did you mean "weight"?"#
    );
    assert_refused(CLEAN.replace("  web", "\tweb"), "c.yaml:4:1: a tab in the indentation");
    assert_refused(
        CLEAN.replace("name: b", "name: a"),
        ":10:17: pools.web.backends[1].name: repeated backend name \"a\"",
    );
    assert_refused(
        CLEAN.replace("2:80", "2"),
        ":10:29: pools.web.backends[1].address: the address \"10.0.0.2\" has no port",
    );
    assert_refused(
        CLEAN.replace("web", "w\u{a0}b").replace("  w", "\u{a0}\u{a0}w"),
        "non-breaking space",
    );
    assert_refused(
        [CLEAN.as_bytes(), b"      - {name: zo\xeb, address: a:1}"].concat(),
        "legacy code page",
    );
    assert_refused(format!("{CLEAN}---\n{CLEAN}"), "a second YAML document");
    assert_refused(CLEAN.replace("address: 127", "address:\u{a0}127"), "non-breaking space");
    assert_refused(format!("```yaml\n{CLEAN}```\n"), "Markdown fence");
    assert_refused(
        CLEAN.replace("10.0.0.2:80", "9001"),
        "has no host; write it like \"127.0.0.1:9001\"",
    );
    assert_refused("# nothing\n", "the file is empty");
}

#[test]
fn values_that_cannot_be_meant_are_refused() {
    for (settings, message) in [
        ("retries: 1\nretries: 2", "repeated key \"retries\""),
        ("retries: 1\nRETRIES: 2", "repeated key \"retries\""),
        ("retries: -1", "expected a whole number"),
        ("retries:", "found nothing"),
        ("health: {fall: 0}", "must be at least 1"),
        ("slow_start: 30", "30 has no unit; write 30s or 30ms"),
        ("timeouts: {connect: 0s}", "at least 1ms"),
        ("slow_start: ${UNSET}", "the environment variable UNSET is not set"),
        ("placement: {algorithm: magelv}", "did you mean \"maglev\"?"),
        ("request_headers: {Connection: close}", "belongs to the connection"),
        ("request_headers: {X-A: \"a\\r\\nb\"}", "holds a control character"),
        ("replication: {max_body: 1 meg}", "not a size"),
    ] {
        assert_refused(with_pool(settings), message);
    }
}

#[test]
fn combinations_that_cannot_work_say_why() {
    for (settings, message) in [
        ("placement: {vnodes: 10}", "only ring takes vnodes"),
        ("placement: {algorithm: nginx, hash: md5}", "nginx has no choice of hash"),
        ("placement: {algorithm: ranges}", "needs \"from\""),
        ("send_proxy_protocol: v1", "carries many clients"),
        ("health: {host: a}", "needs health.path"),
        ("health: {statuses: [200]}", "statuses: this needs health.path"),
        ("health: {path: /, statuses: []}", "name at least one"),
        ("health: {path: /, statuses: [299-200]}", "is not a status from 200 to 599"),
        ("health: {protocol: http2}", "protocol: this needs health.path"),
        ("health: {protocol: grpc, path: /}", "calls the health service"),
        ("health: {service: a}", "needs \"protocol: grpc\""),
        ("health: {tls: {enabled: false, ca: a.pem}}", "TLS is off"),
        ("backend_tls: {cert: a.pem}", "give both"),
        ("load_bound: 0.9", "every backend would be full"),
        ("load_bound: 1.5\nfailover: false", "failover: false forbids"),
        ("replication: {copies: 3}", "3 copies need 3 backends"),
        ("replication: {copies: 2}\nsessions: {keep: true}", "cannot go with replication"),
        ("sessions: {store: 'redis://cache'}", "needs \"keep: true\""),
        ("sessions: {secret: x}", "needs sessions.store"),
    ] {
        assert_refused(with_pool(settings), message);
    }
    for (settings, message) in [
        ("protocol: tcp", "can never yield \"header: x-user-id\""),
        ("pool: wbe", "did you mean \"web\"?"),
        ("redirect_to_https: true\npool: web", "everything is redirected"),
        ("client_ca: ca.pem", "this needs tls"),
        ("protocol: tcp\nroutes: {path_prefix: /a, pool: web}", "sees no path"),
    ] {
        assert_refused(with_listener(settings), message);
    }
    assert_refused(
        CLEAN.replace("- header: X-User-Id\n      - client_ip", "- sni"),
        "can never yield sni",
    );
    assert_refused(CLEAN.replace("8080", "9190"), "the admin listener already takes");
    assert_refused(CLEAN.replace("weight: 2", "drain: true"), "at least one must not be drained");
    let unequal = with_pool("placement: {algorithm: jump}").replacen("weight: 2", "weight: 1", 1);
    assert_refused(unequal, "jump cannot honour unequal weights");
}

#[test]
fn an_address_without_its_key_is_told_from_a_missing_space() {
    let backend = |text: &str| format!("pools: {{web: {{key: path, backends: [{text}]}}}}");
    assert_refused(backend("{127.0.0.1:9003, drain: true}"), "put `address: ` before it");
    assert_refused(backend("{address: 127.0.0.1:9003, weight:2}"), "put a space after the colon");
}

#[test]
fn a_password_is_never_shown() {
    let store = |url: &str| {
        parse(with_pool(&format!("sessions: {{keep: true, store: '{url}', secret: hunter2}}")))
    };
    assert!(!format!("{:?}", store("rediss://:hunter2@cache/1").unwrap()).contains("hunter2"));
    let slip = parse(with_pool("sessions: {store:redis://:hunter2@cache}")).unwrap_err();
    assert!(slip.contains("put a space after the colon") && !slip.contains("hunter2"), "{slip}");
    for url in
        ["http://:hunter2@cache", "redis://:hunter2@cache:x", "rediss://:hunter2@cache/#insecure"]
    {
        let error = store(url).unwrap_err();
        assert!(error.contains("write it as redis://") && !error.contains("hunter2"), "{error}");
    }
}

#[test]
fn past_a_limit_the_refusal_names_it() {
    let backends =
        |count: u32| (0..count).map(|n| format!("      - b{n}:80\n")).collect::<String>();
    assert!(parse(CLEAN.to_owned() + &backends(9_998)).is_ok());
    assert_refused(CLEAN.to_owned() + &backends(9_999), "limit of 10,000");
    assert_refused(CLEAN.to_owned() + &"#".repeat(16 << 20), "limit of 16 MiB");
    assert_refused(
        with_pool("placement: {algorithm: ring, vnodes: 4000001}"),
        "limit of 16 million",
    );
    assert_refused(CLEAN.replace("weight: 2", "weight: 10001"), "limit of 10,000");
    assert_refused(format!("x-deep: {}{}", "[".repeat(99), "]".repeat(99)), "limit of 32 levels");
}

#[test]
fn an_alias_bomb_is_refused_but_a_much_used_anchor_is_not() {
    let level = |n: u32| format!("x-{n}: &a{n} [{}]\n", vec![format!("*a{}", n - 1); 9].join(","));
    assert_refused(
        format!("x-0: &a0 x\n{}{CLEAN}", (1..30).map(level).collect::<String>()),
        "aliases expand",
    );
    let shared: String =
        (0..5000).map(|n| format!("      - {{<<: *b, address: 'b{n}:80'}}\n")).collect();
    assert!(parse(format!("x-b: &b {{weight: 3}}\n{CLEAN}{shared}")).is_ok());
}

#[test]
fn text_stays_as_written_and_paths_start_at_the_files_folder() {
    let config = parse(
        with_listener("tls: {cert: a.pem, key: /b.key}")
            .replace("name: a", "name: 007")
            .replace("name: b", "name: no"),
    )
    .unwrap();
    let names: Vec<_> =
        config.pools["web"].backends.iter().map(|b| b.name.clone().unwrap()).collect();
    assert_eq!(names, ["007", "no"]);
    let pair = &config.listeners[0].tls.as_ref().unwrap()[0];
    assert_eq!((pair.cert.to_str(), pair.key.to_str()), (Some("etc/a.pem"), Some("/b.key")));
    let minutes = parse(with_pool("slow_start: 5M")).unwrap();
    assert_eq!(*minutes.pools["web"].slow_start, Duration::from_secs(300));
}
