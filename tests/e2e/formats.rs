//! Released configs and cookies mean what they always have. `tests/samples/README.md` says where the
//! other formats are held.

use crate::harness::*;

fn sample(name: &str) -> String {
    std::fs::read_to_string(format!("{}/tests/samples/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

#[test]
fn every_released_config_loads_and_places_keys_as_it_did() {
    let authority = Authority::new();
    authority.issue("site", &["site.test"]);
    for name in ["config-1.yaml", "config-1-additions.yaml", "config-1-demo.yaml"] {
        std::fs::write(authority.path(name), sample(name)).unwrap();
        run(command().arg("check").arg(authority.path(name)), "").ok();
    }
    let placed = sample("config-1-demo.tsv");
    let keys: String =
        placed.lines().map(|line| format!("{}\n", line.split('\t').next().unwrap())).collect();
    let mut locate = command();
    locate.args(["locate", "-c"]).arg(authority.path("config-1-demo.yaml"));
    assert_eq!(run(&mut locate, keys).ok(), placed);
}

#[test]
fn every_released_cookie_leads_to_its_backend() {
    let apps = apps::<3>();
    for pin in [false, true] {
        let key = format!("key: {{issued_cookie: {{name: lb, pin: {pin}}}}}");
        let (proxy, cookies) = (Setup::of(&apps).pool(key).start(), sample("cookies.tsv"));
        let samples = cookies.lines().map(|line| line.split_once('\t').unwrap());
        for (value, backend) in samples.filter(|(value, _)| pin || !value.contains('.')) {
            assert_eq!(proxy.connect().get("/", &format!("Cookie: lb={value}")).app(), backend);
        }
    }
}
