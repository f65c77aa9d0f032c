//! The commands that need no running proxy, other than `plan`.

use std::io::Read;
use std::process::Stdio;

use crate::harness::*;

/// Runs a command line in a folder that holds these files.
pub fn stickler(line: &str, files: &[(&str, &dyn AsRef<[u8]>)], input: &str) -> Output {
    let folder = tempfile::tempdir().unwrap();
    files
        .iter()
        .for_each(|(name, content)| std::fs::write(folder.path().join(name), content).unwrap());
    run(command().args(line.split(' ')).current_dir(&folder), input)
}

/// A pool whose backends nobody dials.
pub fn pool_of(count: usize) -> Setup {
    Setup::of((1..=count).map(|n| format!("{{name: n{n}, address: '127.0.0.1:{n}'}}")))
}

#[test]
fn exit_statuses_tell_usage_and_config_from_success() {
    let (good, bad) = (pool_of(2).to_string(), pool_of(2).pool("retrys: 1").to_string());
    let files: [(&str, &dyn AsRef<[u8]>); 2] = [("config.yaml", &good), ("bad.yaml", &bad)];
    assert_eq!(
        stickler("check", &files, "").ok(),
        "config.yaml: ok (1 listener, 1 pool, 2 backends)\n"
    );
    assert_eq!(
        stickler("--version", &[], "").ok(),
        format!("stickler {}\n", env!("CARGO_PKG_VERSION"))
    );
    for (line, message) in [
        (
            "check bad.yaml",
            r#"bad.yaml:9:5: unknown key "retrys" in pools.web; did you mean "retries"?"#,
        ),
        ("run -c bad.yaml", "bad.yaml:9:5"),
        ("run -c none.yaml", "none.yaml: cannot read the file"),
        ("demo bad.yaml", "bad.yaml:9:5"),
        ("locate --pool wbe k", r#"did you mean "web"?"#),
        ("serve", "unrecognized subcommand"),
    ] {
        let output = stickler(line, &files, "");
        assert_eq!(output.status, 2, "{line}");
        assert_has(output.err, message);
    }
}

#[test]
fn likely_slips_get_a_warning_and_still_pass() {
    let warnings = |line, listener: &str, key: &str| {
        let config = format!(
            "listeners: [{{address: '{listener}'}}]\npools: {{web: {{key: {key}, backends: ['127.0.0.1:1']}}}}"
        );
        let output = stickler(line, &[("config.yaml", &config)], "");
        assert_eq!(output.status, 0, "{}", output.err);
        output.err
    };
    assert_eq!(warnings("check", "127.0.0.2:1", "[path, client_ip]"), "");
    assert_has(warnings("check", ":2", "[client_ip, path]"), "\"path\" is never used");
    for listener in [":1", "0.0.0.0:1", "127.0.0.1:1"] {
        assert_has(warnings("check", listener, "path"), format!("the listener {listener} itself"));
    }
    assert_eq!(warnings("locate other.yaml", ":2", "path"), "");
    assert_has(warnings("locate config.yaml k", ":2", "path"), "is taken as a key");
}

#[test]
fn a_taken_admin_port_is_named_as_such() {
    let proxy = Setup::without_traffic().start();
    let config = format!(
        "{{admin: {{address: '{}'}}, listeners: [{{address: '127.0.0.1:0'}}], pools: {{web: {{key: path, backends: ['127.0.0.1:1']}}}}}}",
        proxy.admin
    );
    let output = stickler("run", &[("config.yaml", &config)], "");
    assert_eq!(output.status, 1);
    assert_has(output.err, "set admin.address");
}

#[test]
fn the_environment_can_name_the_file() {
    let output = run(command().arg("check").env("STICKLER_CONFIG", "elsewhere.yaml"), "");
    assert_has(output.err, "elsewhere.yaml");
}

#[test]
fn check_binds_nothing() {
    let proxy = Setup::without_traffic().start();
    let config = pool_of(1).listener(format!("address: {}", proxy.address)).to_string();
    assert_has(stickler("check", &[("config.yaml", &config)], "").ok(), "ok");
}

#[test]
fn locate_takes_keys_as_arguments_or_lines() {
    let config = pool_of(3).to_string();
    let by_argument = stickler("locate alice bob", &[("config.yaml", &config)], "").ok();
    assert_eq!(
        by_argument.lines().map(|line| &line[..line.len() - 1]).collect::<Vec<_>>(),
        ["alice\tn", "bob\tn"]
    );
    assert_eq!(
        stickler("locate", &[("config.yaml", &config)], "\u{feff}alice\r\n\r\nbob").ok(),
        by_argument
    );
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let mut locate = command();
    locate.arg("locate").args(users(30_000)).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = locate.spawn().unwrap();
    child.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(0), vec![]));
}

#[test]
fn compare_runs_every_algorithm_and_says_which_refuse() {
    let config = pool_of(4).to_string();
    let report = stickler("compare --json", &[("config.yaml", &config)], "").json();
    let rows = report["algorithms"].as_array().unwrap();
    let row = |name: &str| rows.iter().find(|row| row["algorithm"] == name).unwrap();
    assert_eq!(rows.len(), 12);
    assert_near(row("arcs")["add"]["moved"].as_f64().unwrap(), 0.2, 0.002);
    assert_eq!(row("arcs")["remove"]["needless"], 0.0);
    assert_near(row("modulo")["add"]["moved"].as_f64().unwrap(), 0.8, 1e-9);

    let weighted = Setup::of(["127.0.0.1:1", "{address: '127.0.0.1:2', weight: 2}"]).to_string();
    let table = stickler("compare", &[("config.yaml", &weighted)], "").ok();
    assert_has(&table, "jump cannot honour unequal weights");
    assert!(!table.contains('\x1b'));
}

#[test]
fn the_schema_describes_every_setting() {
    let schema = stickler("schema", &[], "").json();
    let types = schema["definitions"].as_object().unwrap().values().chain([&schema]);
    let settings: Vec<_> =
        types.filter_map(|kind| kind["properties"].as_object()).flatten().collect();
    assert!(settings.len() > 70);
    settings
        .iter()
        .for_each(|(name, setting)| assert!(setting["description"].is_string(), "{name}"));
}

#[test]
fn completions_know_the_commands() {
    ["bash", "zsh", "fish"].iter().for_each(|shell| {
        assert_has(stickler(&format!("completions {shell}"), &[], "").ok(), "max-moved")
    });
}
