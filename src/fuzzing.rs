//! Entry points for `cargo fuzz`, one for each parser that this project wrote. Only a fuzzing build
//! has them. Beyond not panicking, each checks what must hold of any result.

#![allow(missing_docs)]

use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;

use http::{HeaderMap, HeaderName, HeaderValue, Uri};

use crate::balance::key::{self, HttpSources, Sources, cookie, forwarded};
use crate::config::{
    BackendAddress, Config, CookieSource, KeySource, ListenAddress, QuerySource, Size, Span, read,
};
use crate::keylist::KeyList;
use crate::placement::Algorithm;
use crate::proxy::message::target::host_of;
use crate::proxy::routing::route;
use crate::proxy::server::hello;
use crate::proxy::upstream;

const PEER: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

fn fields(name: HeaderName, data: &[u8]) -> HeaderMap {
    let values =
        data.split(|&byte| byte == b'\n').filter_map(|line| HeaderValue::from_bytes(line).ok());
    values.take(100).map(|value| (name.clone(), value)).collect()
}

pub fn cookies(data: &[u8]) {
    let mut headers = fields(http::header::COOKIE, data);
    let response = fields(http::header::SET_COOKIE, data);
    let name = "sid".parse().expect("it is a cookie name");
    let source = KeySource::Cookie(CookieSource { name, learn: None });
    if let Some(change) = key::id_change(&source, &Algorithm::default(), (&headers, &response)) {
        assert!(change.issued.iter().all(|(id, _)| !id.is_empty() && !id.contains(&b';')));
    }
    assert!(
        cookie::find(&headers, "sid")
            .is_none_or(|value| !value.is_empty() && !value.contains(&b';'))
    );
    headers.append(http::header::COOKIE, HeaderValue::from_static("sid=1"));
    assert!(cookie::find(&headers, "sid").is_some(), "a neighbour hid the cookie");
}

pub fn forwarded(data: &[u8]) {
    let mut headers = fields(forwarded::X_FORWARDED_FOR, data);
    assert_eq!(forwarded::client(PEER, &headers, |_| false), PEER);
    forwarded::client(PEER, &headers, |_| true);
    headers.append(forwarded::X_FORWARDED_FOR, HeaderValue::from_static("192.0.2.1"));
    let client = forwarded::client(PEER, &headers, |hop| hop == PEER);
    assert_eq!(client, IpAddr::from([192, 0, 2, 1]), "a client's own claim was believed");
}

pub fn target(data: &[u8]) {
    assert!(host_of(data).is_none_or(|host| !host.contains(['/', '@', ' ', '\\'])));
    let Ok(uri) = Uri::try_from(data) else { return };
    assert!(
        route::segments(uri.path()).iter().all(|segment| !matches!(&**segment, b"" | b"." | b".."))
    );
    let http = Some(HttpSources { uri: &uri, headers: &HeaderMap::new(), host: "", body: &[] });
    let chain = [
        KeySource::Query(QuerySource { name: "u".into(), learn_after: None }),
        KeySource::PathSegment(std::num::NonZeroU16::MIN),
    ];
    let found =
        key::find(&chain, &Algorithm::default(), Sources { client: PEER, server_name: None, http });
    assert!(found.is_none_or(|found| !found.key().bytes().is_empty()));
}

pub fn client_hello(data: &[u8]) {
    let read = |step: usize| {
        let mut reader = hello::Reader::default();
        data.chunks(step).find_map(|piece| reader.feed(piece).transpose()).and_then(Result::ok)
    };
    if let Some((whole, in_pieces)) = read(data.len().max(1)).zip(read(7)) {
        assert_eq!(whole, in_pieces);
    }
    let mut strict = rustls::server::Acceptor::default();
    if strict.read_tls(&mut { data }).is_ok()
        && let Ok(Some(accepted)) = strict.accept()
        && let Some(name) = accepted.client_hello().server_name()
    {
        assert_eq!(read(data.len()).flatten().as_deref(), Some(name.trim_end_matches('.')));
    }
}

pub fn values(data: &[u8]) {
    let Ok(text) = str::from_utf8(data) else { return };
    let _ = (text.parse::<Span>(), text.parse::<Size>(), text.parse::<BackendAddress>());
    if let Ok(address) = text.parse::<ListenAddress>() {
        assert_eq!(address.to_string().parse(), Ok(address));
    }
}

pub fn environment(data: &[u8]) {
    let Ok(text) = str::from_utf8(data) else { return };
    let env = |name: &str| (name == "A").then(|| "${A}".to_owned());
    let expanded = read::env::expand(text, &env);
    assert!(text.contains("${") || expanded.is_ok_and(|same| same == text));
}

pub fn config(data: &[u8]) {
    if let Err(error) = Config::parse(data, Path::new("c.yaml")) {
        assert!(error.to_string().starts_with("c.yaml:"));
    }
}

pub fn key_list(data: &[u8]) {
    let Ok(mut keys) = KeyList::new(data) else { return };
    while let Ok(Some(key)) = keys.next_key() {
        assert!(!key.is_empty() && key.trim() == key && !key.contains(['\r', '\n']));
    }
}

pub fn marker(data: &[u8]) {
    let [size, padding, body @ ..] = data else { return };
    // Most inputs are far shorter than the window, so some are moved up to its end.
    let body = [&vec![b'.'; usize::from(*padding) * 17], body].concat();
    for marker in [&br#""sid":""#[..], b"id=", b"aa"] {
        key::marker::check(marker, &body, usize::from(*size) + 1);
    }
}

pub fn json(data: &[u8]) {
    let found = key::json::field(data, "id");
    assert!(
        found.is_none()
            || (0..data.len().min(80)).all(|end| key::json::may_start_with(&data[..end]))
    );
    let Ok(document) = serde_json::from_slice::<serde_json::Value>(data) else { return };
    match document.get("id") {
        Some(serde_json::Value::String(id)) => assert_eq!(found.as_deref(), Some(id.as_bytes())),
        Some(number @ serde_json::Value::Number(_)) => {
            assert_eq!(
                found.and_then(|text| serde_json::from_slice(&text).ok()).as_ref(),
                Some(number)
            );
        }
        _ => assert!(found.is_none()),
    }
}

pub fn state(data: &[u8]) {
    crate::control::state::fuzz(data);
}

pub fn request(data: &[u8]) {
    crate::proxy::http::escape::differential::check(data);
}

pub fn response(data: &[u8]) {
    upstream::http1::differential::check(data);
}
