//! The state file when things go wrong: damage, other releases, other processes, a failing disk.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use rustix::process::{Resource, Rlimit, Signal, prlimit};

use crate::harness::*;
use crate::restart::{KEEP, scaled_up};

#[test]
fn a_damaged_file_gives_one_line_and_its_intact_keys() {
    let apps = apps();
    let (mut proxy, before) = scaled_up(&apps, &Setup::default().pool(KEEP));
    let path = proxy.state_file();
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let edit = |change: fn(&mut Vec<u8>)| {
        let mut bytes = fs::read(&path).unwrap();
        change(&mut bytes);
        fs::write(&path, bytes).unwrap();
    };
    proxy.restart(Signal::TERM, |_| edit(|bytes| bytes.truncate(bytes.len() - 30)));
    assert_has(proxy.line("damaged"), "keys=300");
    assert_eq!((proxy.logged("warn"), proxy.survey(300)), (1, before));

    proxy.restart(Signal::TERM, |_| edit(|bytes| bytes.fill(7)));
    assert_has(proxy.line("damaged"), "keys=0");
    assert_eq!((proxy.logged("warn"), proxy.visit("u").status()), (1, 200));
    proxy.restart(Signal::TERM, |_| {});
    assert_has(proxy.line("state restored"), "keys=1");
}

#[test]
fn a_later_releases_file_stays_untouched_and_sessions_are_saved_beside_it() {
    let apps = apps::<1>();
    let mut proxy = Setup::of(&apps).pool(KEEP).start();
    proxy.await_metric("state_up", 1);
    let path = proxy.state_file();
    proxy.restart(Signal::TERM, |_| fs::write(&path, "stickler state 2\nmore").unwrap());
    assert_has(proxy.line("later release"), "format=2");
    proxy.survey(5);
    proxy.restart(Signal::TERM, |_| {});
    assert_eq!(proxy.metric("keys_live"), 5.0);
    assert_eq!(fs::read_to_string(&path).unwrap(), "stickler state 2\nmore");
}

#[test]
fn a_full_disk_costs_no_request_and_is_caught_up_with() {
    let (apps, setup) = (apps::<4>(), Setup::default().pool(KEEP));
    let mut proxy = setup.backends(&apps[..3]).start();
    let limit = |current| {
        prlimit(Some(proxy.pid()), Resource::Fsize, Rlimit { current, maximum: None }).unwrap()
    };
    limit(Some(100));
    let before = proxy.survey(300);
    proxy.line("cannot save the state");
    proxy.await_metric("state_up", 0);
    proxy.reload(setup.backends(&apps));
    assert_eq!(proxy.survey(300), before);
    limit(None);
    proxy.await_metric("state_up", 1);
    assert_eq!(proxy.logged("cannot save the state"), 1);
    proxy.restart(Signal::KILL, |_| {});
    assert_eq!(proxy.survey(300), before);
}

#[test]
fn a_folder_that_was_removed_is_written_again() {
    let apps = apps();
    let (mut proxy, before) = scaled_up(&apps, &Setup::default().pool(KEEP));
    let path = proxy.state_file();
    fs::rename(path.parent().unwrap(), proxy.folder.path().join("gone")).unwrap();
    wait_until("a new file", || path.exists());
    proxy.restart(Signal::KILL, |_| {});
    assert_eq!(proxy.survey(300), before);
}

#[test]
fn only_a_folder_that_was_chosen_must_be_usable() {
    let (apps, no_folder) = (apps::<1>(), "/dev/null/state");
    let setup = Setup::of(&apps).pool(KEEP);
    let proxy = Proxy::launch(&setup, |file| {
        Process::start(command().arg("run").arg(file).env("STATE_DIRECTORY", no_folder))
    });
    assert_has(proxy.line("cannot save the state"), "state.dir");
    assert_has(proxy.admin("/metrics").text(), "stickler_state_up 0");
    assert_eq!(proxy.visit("u").status(), 200);

    let chosen = setup.clone().top(format!("state: {{dir: {no_folder}}}"));
    assert_has(proxy.save(&chosen), "cannot use state.dir \"/dev/null/state\"");
    let output = run(command().arg("run").arg(&proxy.file), "");
    assert_eq!(output.status, 1);
    assert_has(output.err, "cannot use state.dir");

    proxy.reload(setup.top("state: {dir: kept}"));
    proxy.await_metric("state_up", 1);
    assert_eq!(proxy.folder.path().join("kept").read_dir().unwrap().count(), 2);
}

#[test]
fn a_second_process_with_the_same_config_waits_for_the_file() {
    let apps = apps::<1>();
    let mut first = Setup::of(&apps).pool(KEEP).start();
    first.await_metric("state_up", 1);
    let second = Process::start(command().arg("run").arg(&first.file));
    second.line("another Stickler with the same config path");
    first.signal(Signal::TERM);
    assert_eq!(first.exit_status(), Some(0));
    second.line("the state is saved again");
}

#[test]
fn writes_follow_the_changes_and_the_file_follows_the_keys() {
    let apps = apps::<1>();
    let proxy = Setup::of(&apps).pool(KEEP).start();
    let length = |proxy: &Proxy| proxy.state_file().metadata().unwrap().len();
    proxy.survey(2000);
    wait_until("the keys to be saved", || length(&proxy) > 2000 * 24);
    let_pass(1000);
    let before = length(&proxy);
    proxy.visit("one more");
    wait_until("the key to be saved", || length(&proxy) != before);
    assert_eq!(length(&proxy), before + 25 + 8 + 24);

    let proxy = Setup::of(&apps).pool("sessions: {keep: true, idle: 3s}").start();
    for _ in 0..20 {
        proxy.survey(500);
        let_pass(100);
    }
    wait_until("a file of the keys' size", || length(&proxy) < 2 * 500 * 24 + 4096);
    wait_until("the file to shrink", || length(&proxy) <= 4096);
}

#[test]
fn the_demo_leaves_nothing_behind() {
    let (home, port) = (tempfile::TempDir::new().unwrap(), Port::reserve());
    let mut demo = Proxy::launch(Setup::of([&port]).pool(KEEP), |file| {
        let mut command = command();
        command.env("HOME", home.path()).env("XDG_STATE_HOME", home.path());
        Process::start(
            command.env("STATE_DIRECTORY", home.path()).args(["demo", "--no-traffic"]).arg(file),
        )
    });
    demo.signal(Signal::TERM);
    assert_eq!(demo.exit_status(), Some(0));
    assert_eq!(home.path().read_dir().unwrap().count(), 0);
}
