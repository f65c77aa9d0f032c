//! Stands in for a Kubernetes API server that has one Service, with one EndpointSlice for each pod.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{App, Process, Proxy, Wire, command};

pub struct ApiServer {
    pub app: App,
    state: Arc<Mutex<State>>,
    folder: TempDir,
}

#[derive(Default)]
struct State {
    slices: BTreeMap<String, Value>,
    /// An event's resource version is its number here.
    events: Vec<Value>,
    /// A status that every request gets.
    refusal: Option<u16>,
}

impl ApiServer {
    pub fn start() -> Self {
        let (state, folder) = (Arc::<Mutex<State>>::default(), TempDir::new().unwrap());
        let shared = state.clone();
        let app =
            App::scripted("api", move |request, wire| answer(&shared, request.target(), wire));
        let config = json!({
            "current-context": "c",
            "clusters": [{ "name": "c", "cluster": { "server": format!("http://{}", app.port) } }],
            "users": [{ "name": "c", "user": { "token": "secret" } }],
            "contexts": [{ "name": "c", "context": { "cluster": "c", "user": "c", "namespace": "shop" } }],
        });
        std::fs::write(folder.path().join("kubeconfig"), config.to_string()).unwrap();
        Self { app, state, folder }
    }

    pub fn kubeconfig(&self) -> PathBuf {
        self.folder.path().join("kubeconfig")
    }

    pub fn run(&self, file: &std::path::Path) -> Process {
        Process::start(command().arg("run").arg(file).env("KUBECONFIG", self.kubeconfig()))
    }

    pub fn proxy(&self, config: impl std::fmt::Display) -> Proxy {
        Proxy::launch(config, |file| self.run(file))
    }

    /// `state` is `ready`, `unready`, `terminating` or `gone`.
    pub fn set_pod(&self, name: &str, app: &App, state: &str) {
        let conditions = json!({
            "ready": state == "ready",
            "serving": matches!(state, "ready" | "terminating"),
            "terminating": matches!(state, "terminating" | "gone"),
        });
        let mut all = self.state.lock().unwrap();
        let slice = json!({
            "metadata": { "name": name, "resourceVersion": (all.events.len() + 1).to_string() },
            "ports": [{ "name": "http", "port": app.port.number() }],
            "endpoints": [{ "addresses": ["127.0.0.1"], "conditions": conditions, "targetRef": { "name": name } }],
        });
        all.events.push(json!({ "type": "MODIFIED", "object": slice }));
        all.slices.insert(name.into(), slice);
    }

    /// Has the watches miss what `change` does, and tells them that they have expired.
    pub fn compact(&self, change: impl FnOnce(&mut BTreeMap<String, Value>)) {
        let mut all = self.state.lock().unwrap();
        change(&mut all.slices);
        all.events.push(json!({ "type": "ERROR", "object": status(410) }));
    }

    pub fn refuse(&self, status: Option<u16>) {
        self.state.lock().unwrap().refusal = status;
    }
}

fn status(code: u16) -> Value {
    json!({ "kind": "Status", "status": "Failure", "message": "no", "reason": "No", "code": code })
}

/// Returns whether the connection can take another request.
fn answer(state: &Mutex<State>, target: &str, wire: &mut Wire) -> bool {
    let is_ours = target.contains("/namespaces/shop/") && target.contains("service-name%3Dweb");
    let (refusal, list) = {
        let all = state.lock().unwrap();
        let items: Vec<&Value> = all.slices.values().filter(|_| is_ours).collect();
        (
            all.refusal,
            json!({ "metadata": { "resourceVersion": all.events.len().to_string() }, "items": items }),
        )
    };
    if refusal.is_some() || !target.contains("watch=true") {
        let (code, body) = (refusal.unwrap_or(200), refusal.map_or(list, status).to_string());
        return wire
            .try_send(format!("HTTP/1.1 {code} X\r\nContent-Length: {}\r\n\r\n{body}", body.len()))
            .is_ok();
    }
    let version = target.split("resourceVersion=").nth(1).unwrap().split('&').next().unwrap();
    let mut next: usize = version.parse().unwrap();
    wire.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n");
    // It never ends a watch, as a server that has frozen would not.
    while wire.is_silent_for(10) {
        let events = state.lock().unwrap().events[next..].to_vec();
        next += events.len();
        for line in events.iter().filter(|_| is_ours).map(|event| format!("{event}\n")) {
            wire.send(format!("{:x}\r\n{line}\r\n", line.len()));
        }
    }
    false
}
