//! The file that an upgrade starts, and the process that comes of it.

use std::ffi::OsString;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process};

use super::messages::VERSION;

/// Marks a process as started by an upgrade. Its standard input is then the channel.
pub(super) const VERSION_VARIABLE: &str = "STICKLER_UPGRADE";
const PATH_VARIABLE: &str = "STICKLER_UPGRADE_PATH";
/// Asks the process to start itself once more and exit, so that its parent becomes the init system.
pub(super) const DETACH_VARIABLE: &str = "STICKLER_UPGRADE_DETACH";

/// The path by which the first process was started. Links are not followed, since a new release
/// is often installed by changing one.
#[derive(Clone)]
pub(crate) struct Binary(PathBuf);

impl Binary {
    /// Call at start, while the path still leads to this very program.
    pub(crate) fn find() -> Self {
        let variable = |name| std::env::var_os(name);
        if let Some(path) = variable(VERSION_VARIABLE).and(variable(PATH_VARIABLE)) {
            return Self(path.into());
        }
        let running =
            std::env::current_exe().and_then(|path| path.canonicalize()).unwrap_or_default();
        let name = PathBuf::from(std::env::args_os().next().unwrap_or_default());
        let search_path: OsString = variable("PATH").unwrap_or_default();
        let candidates: Vec<PathBuf> = match name.components().count() {
            1 => std::env::split_paths(&search_path).map(|folder| folder.join(&name)).collect(),
            _ => vec![name],
        };
        let is_running = |path: &PathBuf| path.canonicalize().is_ok_and(|real| real == running);
        let found = candidates.into_iter().find(is_running);
        Self(found.and_then(|path| std::path::absolute(path).ok()).unwrap_or(running))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0
    }

    pub(super) fn command(&self) -> Command {
        let mut command = Command::new(&self.0);
        command.args(std::env::args_os().skip(1)).env(PATH_VARIABLE, &self.0);
        command.env_remove(DETACH_VARIABLE);
        command
    }

    /// systemd notices the exit only of its own children, so under it the process is detached.
    pub(super) fn start(&self, channel: OwnedFd) -> io::Result<NewProcess> {
        let mut command = self.command();
        command.envs(crate::control::systemd::is_supervising().then_some((DETACH_VARIABLE, "1")));
        let child = command.env(VERSION_VARIABLE, VERSION).stdin(channel).spawn()?;
        Ok(NewProcess { pid: Some(child.id()), child: Some(child) })
    }
}

/// Dropping it kills the process, unless that has been let go.
pub(super) struct NewProcess {
    /// It differs from the child's if that has detached.
    pub pid: Option<u32>,
    child: Option<Child>,
}

impl NewProcess {
    /// How the child has ended, unless it is still running or has only detached.
    pub(super) fn failure(&mut self) -> Option<String> {
        let status = self.child.as_mut()?.try_wait().ok()??;
        self.pid.take_if(|pid| self.child.as_ref().is_some_and(|child| child.id() == *pid))?;
        Some(status.to_string())
    }

    pub(super) fn let_go(mut self) -> u32 {
        self.pid.take().unwrap_or_default()
    }
}

impl Drop for NewProcess {
    fn drop(&mut self) {
        if let Some(pid) = self.pid.and_then(|pid| Pid::from_raw(pid.cast_signed())) {
            let _ = kill_process(pid, Signal::KILL);
        }
        // A child that nobody waits for would stay as a zombie for as long as this process lives.
        let child = self.child.take();
        let _ = std::thread::Builder::new()
            .name("reaper".into())
            .spawn(|| child.map(|mut it| it.wait()));
    }
}
