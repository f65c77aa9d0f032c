//! The docs and the shipped files, held against the product.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::commands::stickler;
use crate::harness::*;

fn read(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

fn pages() -> Vec<PathBuf> {
    let docs = Path::new("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    docs.filter(|path| path.extension().is_some_and(|kind| kind == "md"))
        .chain(["README.md", "CONTRIBUTING.md", "SECURITY.md", "CHANGELOG.md"].map(PathBuf::from))
        .collect()
}

/// The code spans in the first column of a page's tables.
fn first_column(page: &str) -> BTreeSet<String> {
    let cells = page.lines().filter_map(|line| line.strip_prefix("| ")?.split(" |").next());
    cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).map(String::from).collect()
}

#[test]
fn every_config_that_is_shown_or_shipped_loads() {
    let blocks = |page: &PathBuf| -> Vec<String> {
        read(page)
            .split("```yaml\n")
            .skip(1)
            .map(|block| block.split("```").next().unwrap().into())
            .collect()
    };
    let manifests = read("deploy/kubernetes/stickler.yaml");
    let embedded = manifests.split("config.yaml: |\n").nth(1).unwrap().split("---").next().unwrap();
    let shipped =
        ["config.yaml", "deploy/container.yaml", "deploy/compose/stickler/config.yaml"].map(read);
    let configs: Vec<String> =
        pages().iter().flat_map(blocks).chain(shipped).chain([embedded.into()]).collect();
    assert!(configs.len() > 20);

    let authority = Authority::new();
    authority.issue("site", &["site.test"]);
    for config in configs {
        // A block that shows only some of a pool's settings gets the rest from here.
        let pool = Setup::of(["10.0.0.1:80", "10.0.0.2:80", "10.0.0.3:80"])
            .pool(config.replace('\n', "\n    "));
        let has_backends = config.lines().any(|line| line.starts_with("backends:"));
        let whole = match (config.contains("listeners:"), has_backends) {
            (true, _) => config,
            (false, true) => pool.to_string().rsplit_once("    backends:").unwrap().0.into(),
            (false, false) => pool.to_string(),
        };
        std::fs::write(authority.path("c.yaml"), &whole).unwrap();
        let output = run(
            command()
                .arg("check")
                .arg(authority.path("c.yaml"))
                .envs([("STORE_SECRET", "x"), ("STORE_URL", "redis://cache")]),
            "",
        );
        assert_eq!(output.status, 0, "{whole}{}", output.err);
    }
}

/// Each setting's path from the nearest of the things that have a table of their own.
fn settings(schema: &Value, node: &Value, path: &str) -> Vec<String> {
    if let Some(name) = node["$ref"].as_str().and_then(|target| target.rsplit('/').next()) {
        let has_table = ["Listener", "Pool", "Backend", "KeySource"].contains(&name);
        let mut found =
            settings(schema, &schema["definitions"][name], if has_table { "" } else { path });
        found.extend(has_table.then(|| path.into()));
        return found;
    }
    let mut found =
        Vec::from_iter(node["const"].as_str().filter(|_| path.is_empty()).map(String::from));
    for (name, setting) in node["properties"].as_object().into_iter().flatten() {
        let path = format!("{path}.{name}").trim_start_matches('.').to_owned();
        let below = settings(schema, setting, &path);
        found.extend(if below.is_empty() { vec![path] } else { below });
    }
    let alternatives =
        ["allOf", "anyOf", "oneOf"].into_iter().filter_map(|key| node[key].as_array()).flatten();
    let inner = alternatives.chain(node.get("items")).chain(node.get("additionalProperties"));
    found.into_iter().chain(inner.flat_map(|inner| settings(schema, inner, path))).collect()
}

#[test]
fn the_documented_settings_are_the_real_ones() {
    let schema = stickler("schema", &[], "").json();
    let real = BTreeSet::from_iter(settings(&schema, &schema, ""));
    let documented = first_column(&read("docs/configuration.md"));
    assert_eq!(documented.symmetric_difference(&real).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn the_documented_metrics_are_the_real_ones_and_no_page_or_alert_uses_another() {
    let (authority, [app], store) = (Authority::new(), apps(), Port::reserve());
    let draining = format!("{{address: '{store}', drain: true}}");
    let setup =
        Setup::of([format!("localhost:{}", app.port.number()), draining, "kubernetes: web".into()])
            .pool("missing_key: reject");
    let setup = setup.pool(format!("sessions: {{keep: true, store: 'redis://{store}'}}"));
    let proxy = setup.listener(format!("tls: {}", authority.issue("site", &["site.test"]))).start();
    let mut wire = authority.connect(proxy.address, "site.test");
    assert_eq!([proxy.visit("u").status(), wire.visit("").status()], [400, 400]);
    assert!(wire.upgrade("u") == "a" && wire.echoes());
    proxy.await_metric("tunnel_bytes_total", 10);
    proxy.await_metric("client_errors_total", 1);

    let text = proxy.admin("/metrics").text();
    let names =
        text.lines().filter_map(|line| line.strip_prefix("# TYPE stickler_")?.split(' ').next());
    let real: BTreeSet<String> = names.map(String::from).collect();
    let documented = first_column(read("docs/metrics.md").split("\n## ").nth(1).unwrap());
    assert_eq!(documented.symmetric_difference(&real).collect::<Vec<_>>(), [""; 0]);
    let users = pages().into_iter().chain(["deploy/monitoring/alerts.yaml".into()]);
    for rest in users.map(read).collect::<String>().split("stickler_").skip(1) {
        let name = rest.split(|c: char| !c.is_ascii_lowercase() && c != '_').next().unwrap();
        assert!(name.is_empty() || real.contains(name), "{name}");
    }
}

#[test]
fn every_link_leads_to_a_file_and_its_heading() {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|it: char| !it.is_alphanumeric() && !"-_".contains(it), "")
    };
    for page in pages() {
        let text = read(&page);
        let links = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.starts_with("http")) {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let file = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            assert!(file.exists(), "{page:?}: {link}");
            let is_wanted = |line: &str| line.starts_with('#') && anchor(line) == wanted;
            assert!(wanted.is_empty() || read(&file).lines().any(is_wanted), "{page:?}: {link}");
        }
    }
}
