//! Socket activation and readiness. Outside systemd, none of it does anything.

use std::net::TcpListener;

use sd_notify::NotifyState;

pub(super) fn inherited_sockets() -> Vec<TcpListener> {
    let mut passed = listenfd::ListenFd::from_env();
    (0..passed.len()).filter_map(|number| passed.take_tcp_listener(number).ok()?).collect()
}

pub(super) fn notify_ready() {
    notify(NotifyState::Ready);
}

/// Only the main process is heard, so the old one must name its successor.
pub(super) fn notify_main_process(pid: u32) {
    notify(NotifyState::MainPid(pid));
}

pub(super) fn is_supervising() -> bool {
    std::env::var_os("NOTIFY_SOCKET").is_some()
}

pub(super) fn notify_stopping() {
    notify(NotifyState::Stopping);
}

fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}
