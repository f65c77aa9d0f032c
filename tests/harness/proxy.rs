//! Runs the real binary, and reads its logs and metrics as an operator would.

use std::fmt::Display;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use super::{Message, Process, Wire, command, users, wait_until};

pub struct Proxy {
    process: Process,
    pub address: SocketAddr,
    pub admin: SocketAddr,
    pub file: PathBuf,
    pub folder: TempDir,
}

impl std::ops::Deref for Proxy {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl std::ops::DerefMut for Proxy {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}

impl Proxy {
    pub fn start(config: impl Display) -> Self {
        Self::launch(config, |file| Process::start(command().args(["run", "-c"]).arg(file)))
    }

    /// Starts under a shell's `ulimit`.
    pub fn limited(config: impl Display, limit: &str) -> Self {
        let script = format!(r#"ulimit {limit} && exec "$0" run -c "$1""#);
        Self::launch(config, |file| {
            Process::start(
                Command::new("sh").args(["-c", &script]).arg(command().get_program()).arg(file),
            )
        })
    }

    pub fn launch(config: impl Display, start: impl FnOnce(&Path) -> Process) -> Self {
        let folder = TempDir::new().unwrap();
        let file = folder.path().join("c.yaml");
        std::fs::write(&file, config.to_string()).unwrap();
        let (process, address, admin) = await_ready(start(&file));
        Self { address, admin, process, file, folder }
    }

    /// Ends it with this signal, runs `meanwhile` on the config's path, and starts it again.
    pub fn restart(&mut self, signal: Signal, meanwhile: impl FnOnce(&Path)) {
        self.restart_with(signal, |file| {
            meanwhile(file);
            Process::start(command().args(["run", "-c"]).arg(file))
        });
    }

    pub fn restart_with(&mut self, signal: Signal, start: impl FnOnce(&Path) -> Process) {
        self.signal(signal);
        wait_until("it to end", || self.running().is_empty());
        (self.process, self.address, self.admin) = await_ready(start(&self.file));
    }

    /// The state file in the default folder.
    pub fn state_file(&self) -> PathBuf {
        let files =
            self.folder.path().join("state").read_dir().unwrap().map(|it| it.unwrap().path());
        files.filter(|path| path.extension().unwrap() == "state").min().unwrap()
    }

    /// Every address that it has listened on, in order, the admin listener's after the first file's.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        listening(&self.log())
    }

    /// Saves by rename, and gives the log line that tells how the reload went.
    #[track_caller]
    pub fn save(&self, config: impl Display) -> String {
        self.after_reload(|| {
            let draft = self.file.with_extension("new");
            std::fs::write(&draft, config.to_string()).unwrap();
            std::fs::rename(draft, &self.file).unwrap();
        })
    }

    #[track_caller]
    pub fn reload(&self, config: impl Display) {
        super::assert_has(self.save(config), "config reloaded");
    }

    #[track_caller]
    pub fn after_reload(&self, cause: impl FnOnce()) -> String {
        self.verdict(&["config reloaded", "reload failed"], cause)
    }

    pub fn connect(&self) -> Wire {
        Wire::to(self.address)
    }

    #[track_caller]
    pub fn visit(&self, user: &str) -> Message {
        self.connect().visit(user)
    }

    /// Who answers each of `user-0`, `user-1` and so on.
    #[track_caller]
    pub fn survey(&self, count: usize) -> Vec<String> {
        let mut wire = self.connect();
        users(count).iter().map(|user| wire.visit(user).app()).collect()
    }

    pub fn admin(&self, path: &str) -> Message {
        Wire::to(self.admin).get(path, "")
    }

    /// Where these keys would go now. It marks none of them live.
    pub fn locate(&self, keys: &[String]) -> Vec<String> {
        let answer =
            Wire::to(self.admin).upload("POST /api/pools/web/locate", "", &keys.join("\n"));
        answer.text().lines().map(|line| line.rsplit_once('\t').unwrap().1.into()).collect()
    }

    /// Why this key would go where it would.
    pub fn explain(&self, key: &str) -> serde_json::Value {
        let answer = Wire::to(self.admin).upload("POST /api/pools/web/locate?why", "", key);
        serde_json::from_slice(&answer.body).unwrap()
    }

    pub fn home_of(&self, key: &str) -> String {
        self.locate(&[key.into()]).remove(0)
    }

    /// A key that would go to this backend now.
    pub fn user_of(&self, backend: &str) -> String {
        format!(
            "user-{}",
            self.locate(&users(500)).iter().position(|name| name == backend).unwrap()
        )
    }

    /// The sum of the samples that match a query such as `requests_total backend=a code=200`. It
    /// is an error if none does, so that a misspelt query cannot pass for 0.
    #[track_caller]
    pub fn metric(&self, query: &str) -> f64 {
        let Some(sum) = self.metric_if_any(query) else { panic!("no series matches {query}") };
        sum
    }

    /// For a counter whose series appears with its first count.
    #[track_caller]
    pub fn counted(&self, query: &str) -> f64 {
        let name = query.split(' ').next().unwrap();
        let appear_late = ["requests_total", "errors_total", "client_errors_total"];
        assert!(appear_late.contains(&name), "{name} is always there, or misspelt");
        self.metric_if_any(query).unwrap_or(0.0)
    }

    fn metric_if_any(&self, query: &str) -> Option<f64> {
        let mut words = query.split(' ');
        let name = words.next().unwrap();
        let labels: Vec<String> = words.map(|label| label.replacen('=', "=\"", 1) + "\"").collect();
        let text = self.admin("/metrics").text();
        let samples =
            text.lines().filter_map(|line| line.trim_start_matches("stickler_").strip_prefix(name));
        let matching = samples.filter(|rest| {
            rest.starts_with(['{', ' ']) && labels.iter().all(|label| rest.contains(label))
        });
        let values = matching.map(|rest| rest.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
        values.reduce(|sum, value| sum + value)
    }

    #[track_caller]
    pub fn await_metric(&self, query: &str, value: impl Into<f64> + Copy) {
        wait_until(&format!("{query} to be {}", value.into()), || {
            self.metric_if_any(query) == Some(value.into())
        });
    }

    pub fn fingerprint(&self) -> String {
        self.admin("/metrics").text().split("fingerprint=\"").nth(1).unwrap()[..16].into()
    }
}

/// Gives the first listener's address too, and the admin listener's.
fn await_ready(mut process: Process) -> (Process, SocketAddr, SocketAddr) {
    wait_until("the proxy to be ready", || {
        assert!(
            process.child.try_wait().unwrap().is_none(),
            "it exited: {}",
            process.line("error")
        );
        process.logged("workers") > 0
    });
    let addresses = listening(&process.log());
    (process, addresses[0], addresses[addresses.len() - 1])
}

fn listening(log: &str) -> Vec<SocketAddr> {
    let address = |line: &str| {
        let text = line.split_once("listening")?.1.split_once("address")?.1;
        let text = text.trim_start_matches("\":\"").trim_matches(['=', '"', '}']);
        text.parse().or_else(|_| format!("127.0.0.1{text}").parse()).ok()
    };
    log.lines().filter_map(address).collect()
}
