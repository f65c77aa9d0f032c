//! The cookie that Stickler issues, pinned or not, as browsers and caches meet it.

use std::collections::HashSet;

use crate::harness::*;

fn issuing(apps: &[App], settings: &str) -> Setup {
    Setup::of(apps).pool(format!("key: {{issued_cookie: {{name: lb, {settings}}}}}"))
}

#[derive(Clone, Default)]
struct Browser(String);

impl Browser {
    /// Gives who answered, and whether the cookie was set.
    fn visit(&mut self, proxy: &Proxy) -> (String, bool) {
        let response = proxy.connect().get("/", &format!("Cookie: {}", self.0));
        let set = response.field("set-cookie").and_then(|line| line.split(';').next());
        self.0 = set.unwrap_or(&self.0).into();
        (response.app(), set.is_some())
    }
}

fn survey(browsers: &mut [Browser], proxy: &Proxy) -> Vec<String> {
    browsers.iter_mut().map(|browser| browser.visit(proxy).0).collect()
}

#[test]
fn a_pinned_cookie_needs_no_state_and_survives_a_new_name_or_address() {
    let (apps, mut browsers) = (apps::<4>(), vec![Browser::default(); 40]);
    let pinning = issuing(&apps[..3], "pin: true");
    let homes = survey(&mut browsers, &pinning.start());
    assert_eq!(
        HashSet::<&str>::from_iter(browsers.iter().map(|browser| &browser.0[36..])).len(),
        40
    );

    let grown = pinning.backends(apps.iter().rev()).pool("load_bound: 1").start();
    assert!(
        browsers
            .iter_mut()
            .zip(&homes)
            .all(|(browser, home)| browser.visit(&grown) == (home.clone(), false))
    );
    assert_eq!(
        [grown.metric("selections_total outcome=pinned"), grown.metric("keys_live")],
        [40.0; 2]
    );
    assert_eq!(grown.home_of(&browsers[0].0[3..]), homes[0]);

    let renamed = pinning.backends(apps.iter().map(|app| &app.port)).start();
    assert_eq!(survey(&mut browsers.clone(), &renamed), homes);
    let elsewhere = crate::harness::apps::<3>();
    assert_eq!(survey(&mut browsers, &pinning.backends(&elsewhere).start()), homes);
}

#[test]
fn a_cookie_from_before_pin_is_pinned_where_it_hashes() {
    let apps = apps::<3>();
    let proxy = issuing(&apps, "pin: true").start();
    let mut browsers = vec![Browser::default(); 20];
    let homes = survey(&mut browsers, &issuing(&apps, "").start());
    assert_eq!(survey(&mut browsers, &proxy), homes);
    let reshuffled = issuing(&apps, "pin: true").pool("placement: {algorithm: maglev}").start();
    assert_eq!(survey(&mut browsers, &reshuffled), homes);
}

#[test]
fn a_tag_that_is_damaged_or_for_a_backend_that_is_gone_is_replaced() {
    let (apps, mut browser) = (apps::<2>(), Browser::default());
    browser.visit(&issuing(&apps[..1], "pin: true").start());
    let (whole, without_a) = (browser.0.clone(), issuing(&apps[1..], "pin: true").start());
    let with_a = issuing(&apps, "pin: true").start();
    let zeroed = format!("{}{}", &whole[..36], "0".repeat(24));
    for cookie in [&whole, &whole[..50], &zeroed, &format!("{whole}é"), "lb=junk"] {
        let mut browser = Browser(cookie.into());
        assert_eq!(browser.visit(&without_a), ("b".into(), true), "{cookie}");
        assert_eq!(browser.visit(&with_a), ("b".into(), false), "{cookie}");
    }
}

#[test]
fn one_retry_does_not_pin_anew_but_a_backend_that_is_down_does() {
    let (apps, mut browser) = (apps::<2>(), Browser::default());
    browser.visit(&issuing(&apps[..1], "pin: true").start());
    let proxy = issuing(&apps, "pin: true").without_probes().start();
    apps[0].stop();
    assert_eq!(browser.visit(&proxy), ("b".into(), false));
    apps[0].start();
    assert_eq!(browser.visit(&proxy), ("a".into(), false));
    apps[0].stop();
    assert_eq!([(); 3].map(|()| browser.visit(&proxy).1), [false, false, true]);
    apps[0].start();
    assert_eq!(
        (browser.visit(&proxy), proxy.metric("keys_moved_total reason=failover")),
        (("b".into(), false), 1.0)
    );
}

#[test]
fn a_pinned_user_holds_a_drain_until_its_deadline() {
    let (apps, mut browser) = (apps::<2>(), Browser::default());
    let setup = issuing(&apps[..1], "pin: true").pool("sessions: {deadline: 3s}");
    let proxy = setup.start();
    browser.visit(&proxy);
    proxy.reload(setup.backends([apps[0].with("drain: true"), apps[1].to_string()]));
    assert_eq!(
        (browser.visit(&proxy), proxy.metric("backend_safe_to_stop")),
        (("a".into(), false), 0.0)
    );
    wait_until("the deadline", || browser.visit(&proxy) == ("b".into(), true));
    proxy.await_metric("backend_safe_to_stop", 1);
}

#[test]
fn a_response_that_gains_the_cookie_is_for_no_shared_cache() {
    let apps = [App::obliging("a")];
    let proxy = issuing(&apps, "max_age: 300d").start();
    for (sent, expected) in [
        ("X-Other: 1", "private"),
        ("Cache-Control: Public, max-age=600, s-maxage=9", "private, max-age=600"),
        (
            "Cache-Control: private=\"a, b\"\r\nX-Reply-With: Cache-Control: no-cache=\"c, d\"",
            "private, no-cache=\"c, d\"",
        ),
        ("CDN-Cache-Control: max-age=60\r\nX-Reply-With: Surrogate-Control: max-age=60", "private"),
    ] {
        let response = proxy.connect().get("/", &format!("X-Reply-With: {sent}"));
        let controls = response.fields.iter().filter(|(name, _)| name.ends_with("-Control"));
        assert_eq!(controls.map(|(_, value)| value).collect::<Vec<_>>(), [expected]);
    }
    let mut browser = Browser::default();
    browser.visit(&proxy);
    let again = proxy
        .connect()
        .get("/", &format!("Cookie: {}\r\nX-Reply-With: Cache-Control: public", browser.0));
    assert_eq!((again.field("cache-control"), again.field("set-cookie")), (Some("public"), None));
}

#[test]
fn an_active_users_cookie_is_renewed_now_and_then_with_the_same_value() {
    let (apps, mut browser) = (apps::<1>(), Browser::default());
    let proxy = issuing(&apps, "max_age: 16s").start();
    browser.visit(&proxy);
    let (first, mut renewals, mut visits) = (browser.0.clone(), 0, 0);
    wait_until("two renewals", || {
        (renewals, visits) = (renewals + u32::from(browser.visit(&proxy).1), visits + 1);
        renewals == 2
    });
    assert!(browser.0 == first && visits > 2);
}

#[test]
fn a_request_outside_the_path_or_domain_gets_no_cookie() {
    let apps = apps::<1>();
    let proxy = issuing(&apps, "path: /shop, domain: .Site.test, partitioned: true").start();
    let cookie_for = |host: &str, target: &str| {
        let response =
            proxy.connect().ask(format!("GET {target} HTTP/1.1\r\nHost: {host}\r\n\r\n"));
        response.field("set-cookie").map(String::from)
    };
    for (host, target) in
        [("site.test", "/shop"), ("www.SITE.test:8080", "/shop/cart"), ("site.test.", "/shop?a")]
    {
        assert!(cookie_for(host, target).unwrap().ends_with("; Secure; Partitioned"));
    }
    for (host, target) in [
        ("site.test", "/"),
        ("site.test", "/shopping"),
        ("offsite.test", "/shop"),
        ("test", "/shop"),
    ] {
        assert_eq!(cookie_for(host, target), None, "{host}{target}");
    }
}

#[test]
fn one_connections_first_requests_go_to_one_backend_with_a_value_each() {
    let apps = apps::<4>();
    for settings in ["", "pin: true"] {
        let (proxy, other_replica) =
            (issuing(&apps, settings).start(), issuing(&apps, settings).start());
        let (mut values, mut used) = (HashSet::new(), HashSet::new());
        for _ in 0..20 {
            let responses = http2::block_on(async {
                let client = http2::Client::to(proxy.address).await;
                <[Message; 3]>::from(tokio::join!(
                    client.get("/", &[]),
                    client.get("/", &[]),
                    client.get("/", &[])
                ))
            });
            for response in &responses {
                let mut browser = Browser(
                    response.field("set-cookie").unwrap().split(';').next().unwrap().into(),
                );
                assert_eq!(
                    [response.app(), browser.visit(&other_replica).0],
                    [responses[0].app(), responses[0].app()]
                );
                assert!(values.insert(browser.0));
            }
            used.insert(responses[0].app());
        }
        assert!(used.len() > 1);
    }
}

#[test]
fn without_failover_a_new_user_still_gets_a_backend_that_is_up() {
    let apps = apps::<2>();
    for settings in ["pin: true", ""] {
        let proxy = issuing(&apps, settings).with_quick_probes().pool("failover: false").start();
        apps[0].stop();
        proxy.await_metric("backend_up backend=a", 0);
        let mut browsers = vec![Browser::default(); 20];
        assert_eq!([(); 2].map(|()| survey(&mut browsers, &proxy)), [["b"; 20]; 2]);
        apps[0].start();
    }
}
