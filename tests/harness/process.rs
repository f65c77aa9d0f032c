//! Runs programs, and gathers what they write.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

use rustix::process::{Pid, Signal, kill_process};

use super::wait_for;

pub fn command() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_stickler"));
    // No test may reach a cluster that the user has.
    command
        .env_remove("STICKLER_CONFIG")
        .env_remove("KUBECONFIG")
        .env_remove("KUBERNETES_SERVICE_HOST");
    command
}

pub struct Output {
    pub status: i32,
    pub out: String,
    pub err: String,
}

impl Output {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.status, 0, "{}{}", self.out, self.err);
        self.out
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.ok()).unwrap()
    }
}

fn spawn(command: &mut Command) -> Child {
    // Stickler's state goes beside its config, and never into the user's home.
    let config =
        command.get_args().map(Path::new).find(|it| it.extension() == Some("yaml".as_ref()));
    let folder =
        config.and_then(Path::parent).filter(|folder| folder.starts_with(std::env::temp_dir()));
    let folder = folder.map_or("/dev/null/state".into(), |folder| folder.join("state"));
    if command.get_envs().all(|(name, _)| name != "STATE_DIRECTORY") {
        command.env("STATE_DIRECTORY", folder);
    }
    let name = command.get_program().to_owned();
    let missing = |error| panic!("cannot run {name:?} ({error}); .ci/install installs it");
    command.spawn().unwrap_or_else(missing)
}

/// Runs a program to its end.
pub fn run(command: &mut Command, input: impl Into<Vec<u8>>) -> Output {
    let mut child =
        spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()));
    let (mut stdin, input) = (child.stdin.take().unwrap(), input.into());
    std::thread::spawn(move || stdin.write_all(&input));
    let output = child.wait_with_output().unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Output {
        status: output.status.code().unwrap_or(-1),
        out: text(&output.stdout),
        err: text(&output.stderr),
    }
}

/// A program that runs beside the test, and no longer.
pub struct Process {
    pub child: Child,
    /// The processes that upgrades have started, oldest first.
    successors: Mutex<Vec<Pid>>,
    out: Arc<Mutex<String>>,
    err: Arc<Mutex<String>>,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        Self::start_with_stdout(command, Stdio::piped())
    }

    pub fn start_with_stdout(command: &mut Command, stdout: Stdio) -> Self {
        fn gather(stream: Option<impl Read + Send + 'static>) -> Arc<Mutex<String>> {
            let text = Arc::new(Mutex::new(String::new()));
            let shared = text.clone();
            let lines = stream
                .into_iter()
                .flat_map(|stream| BufReader::new(stream).lines().map_while(Result::ok));
            std::thread::spawn(move || {
                lines.for_each(|line| shared.lock().unwrap().push_str(&(line + "\n")))
            });
            text
        }
        let mut child = spawn(command.stdout(stdout).stderr(Stdio::piped()));
        let (out, err) = (gather(child.stdout.take()), gather(child.stderr.take()));
        Self { out, err, child, successors: Mutex::default() }
    }

    pub fn log(&self) -> String {
        self.err.lock().unwrap().clone()
    }

    pub fn stdout(&self) -> String {
        self.out.lock().unwrap().clone()
    }

    pub fn logged(&self, text: &str) -> usize {
        self.err.lock().unwrap().matches(text).count()
    }

    /// The last line of either stream that holds `text`, once there is one.
    #[track_caller]
    pub fn line(&self, text: &str) -> String {
        wait_for(text, || {
            (self.log() + &self.stdout())
                .lines()
                .rfind(|line| line.contains(text))
                .map(String::from)
        })
    }

    /// Goes to the process that accepts.
    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    pub fn pid(&self) -> Pid {
        self.successors.lock().unwrap().last().copied().unwrap_or(Pid::from_child(&self.child))
    }

    /// This process and its successors, as far as they still run.
    pub fn running(&self) -> Vec<Pid> {
        let all = [Pid::from_child(&self.child)]
            .into_iter()
            .chain(self.successors.lock().unwrap().clone());
        let runs = |pid: &Pid| {
            let status = std::fs::read_to_string(format!("/proc/{}/stat", pid.as_raw_nonzero()));
            status.is_ok_and(|status| !status.contains(") Z "))
        };
        all.filter(runs).collect()
    }

    /// Sends SIGUSR2, and gives the log line that tells how the upgrade went.
    #[track_caller]
    pub fn try_upgrade(&self) -> String {
        let verdict = self.verdict(&["upgraded;", "upgrade failed"], || self.signal(Signal::USR2));
        let pid = verdict.split_once("upgraded;").and_then(|(_, rest)| rest.split_once("pid="));
        let pid = pid.and_then(|(_, rest)| Pid::from_raw(rest.split(' ').next()?.parse().ok()?));
        self.successors.lock().unwrap().extend(pid);
        verdict
    }

    #[track_caller]
    pub fn upgrade(&self) {
        super::assert_has(self.try_upgrade(), "upgraded;");
    }

    /// The first line with one of these texts that is logged after `cause`.
    #[track_caller]
    pub(super) fn verdict(&self, texts: &[&str], cause: impl FnOnce()) -> String {
        let from = self.err.lock().unwrap().len();
        cause();
        let is_verdict = |line: &&str| texts.iter().any(|text| line.contains(text));
        wait_for(texts[0], || {
            self.err.lock().unwrap()[from..].lines().find(is_verdict).map(String::from)
        })
    }

    #[track_caller]
    pub fn exit_status(&mut self) -> Option<i32> {
        wait_for("the process to exit", || self.child.try_wait().unwrap()).code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let first = Pid::from_child(&self.child);
        self.running()
            .into_iter()
            .filter(|&pid| pid != first)
            .for_each(|it| _ = kill_process(it, Signal::KILL));
        let _ = (self.child.kill(), self.child.wait());
        let log = self.log();
        if std::thread::panicking() {
            let lines: Vec<&str> = log.lines().collect();
            eprintln!("--- the log ends:\n{}", lines[lines.len().saturating_sub(25)..].join("\n"));
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}
