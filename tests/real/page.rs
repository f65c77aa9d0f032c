//! The status page, in a real browser.

use std::io::Write;
use std::process::Stdio;

use rustix::process::{Resource, Rlimit, prlimit};

use crate::harness::*;
use crate::programs::*;

struct Browser(Process, usize);

impl Browser {
    fn on(proxy: &Proxy) -> Self {
        Self(
            Process::start(
                script("browser.py", format!("http://{}/", proxy.admin)).stdin(Stdio::piped()),
            ),
            0,
        )
    }

    #[track_caller]
    fn check(&mut self, verb: &str, selector: &str, value: &str) {
        let Self(process, done) = self;
        writeln!(
            process.child.stdin.as_mut().unwrap(),
            "{}",
            serde_json::json!([verb, selector, value])
        )
        .unwrap();
        process.line(&format!("done {done}."));
        *done += 1;
    }
}

impl Drop for Browser {
    /// At the end of its input the script closes Chromium.
    fn drop(&mut self) {
        let _ = self.0.child.wait();
    }
}

#[test]
fn it_follows_the_file_locates_a_key_and_keeps_names_as_text() {
    let apps = ["a", "b", "c", "<img src=x onerror=alert(1)>"].map(App::named);
    let setup = Setup::of(&apps[..3]).pool("sessions: {keep: true}");
    let proxy = setup.start();
    assert_has(proxy.admin("/").field("content-security-policy").unwrap(), "default-src 'none'");
    proxy.survey(100);
    let mut browser = Browser::on(&proxy);
    browser.check("shows", ".facts", "3 of 3 up · 100 live keys");

    proxy.reload(setup.backends(&apps));
    proxy.survey(100);
    browser.check("shows", ".rebalances", &format!("a → {} 8.", apps[3].name()));
    browser.check("shows", ".notices", "live keys are kept away from their owner");
    browser.check("shows", "tbody tr:nth-child(4) th", apps[3].name());
    browser.check("counts", "img", "0");
    browser.check("counts", "svg .hatch", "1");
    browser.check("types", "form input", "zoë\n");
    browser.check("shows", "output", &format!("It would go to {}", proxy.home_of("zoë")));

    browser.check("shows", "output dl", "none on this replica");
    proxy.visit("zoë");
    browser.check("shows", "output dl", "silent for");
    browser.check("counts", "#saved:visible", "1");

    let owner = proxy.home_of("zoë");
    proxy.reload(setup.backends(apps.iter().filter(|app| app.name() != owner)));
    browser.check("shows", "output", &format!("It would go to {}", proxy.home_of("zoë")));
    proxy.reload(setup.backends(&apps));

    apps[1].stop();
    proxy.save(setup.pool("<b>: 1"));
    browser.check("shows", "#refused:visible", "unknown key \"<b>\"");
    browser.check("shows", "tbody tr:nth-child(2)", "✕ down");
    browser.check("counts", "form input:focus", "1");
    browser.check("fits", "", "360");
    drop(proxy);
    browser.check("shows", "#contact", "Lost contact");
}

#[test]
fn it_shows_learned_ids_a_drain_and_what_is_failing() {
    let apps = ["a", "b"].map(App::obliging);
    let setup = Setup::of(&apps).pool("key: {cookie: sid}").pool("sessions: {keep: true}");
    let proxy = setup.start();
    let issuer = proxy.connect().get("/", "X-Reply-With: Set-Cookie: sid=one").app();
    let drained = |app: &App| app.with(&format!("drain: {}", app.name() == issuer));
    proxy.reload(setup.backends(apps.iter().map(drained).chain(["kubernetes: web".into()])));
    let mut browser = Browser::on(&proxy);
    browser.check("shows", ".facts", "1 live key · 1 learned");
    browser.check("shows", ".reason", "it has live keys");
    browser.check("shows", ".notices", "The pods may be out of date");
    browser.check("types", "form input", "one\n");
    let why = "it is a learned id, which that backend issued or has taken over";
    browser.check("shows", "output", &format!("It would go to {issuer}: {why}."));
    browser.check("shows", "output dl", "min, even if active");
    browser.check("fits", "", "360");

    let full_disk = Rlimit { current: Some(100), maximum: None };
    prlimit(Some(proxy.pid()), Resource::Fsize, full_disk).unwrap();
    proxy.connect().get("/", "X-Reply-With: Set-Cookie: sid=two");
    browser.check("shows", "#unsaved:visible", "cannot be saved to disk");
}

#[test]
fn long_names_stay_apart_on_the_ring_and_a_short_list_shows_whole() {
    let port = Port::reserve();
    let line = |n| format!("{{name: app-{n}.prod.internal, address: '{port}'}}");
    let proxy = Setup::of((0..11).map(line)).without_probes().start();
    let mut browser = Browser::on(&proxy);
    browser.check("counts", "svg text:text-is('app-10')", "1");
    browser.check("is whole", ".scroll", "");
}

#[test]
fn it_copes_with_a_thousand_backends() {
    let port = Port::reserve();
    let proxy = Setup::of((0..1000).map(|n| format!("{{name: app-{n}, address: '{port}'}}")))
        .without_probes()
        .start();
    let mut browser = Browser::on(&proxy);
    browser.check("counts", "tbody tr", "1000");
    browser.check("types", ".filter input", "app-99");
    browser.check("counts", "tbody tr", "11");
}
