//! How a command fails, and the exit status for each way.

use std::io::{self, Write};
use std::process::ExitCode;

use crate::config::{self, LogFormat};
use crate::control;
use crate::telemetry::{Line, log};

pub(super) enum Error {
    /// Bad usage or config.
    Input(String),
    Runtime(String),
    /// Whoever was reading the output has had enough, as `head` does.
    ClosedPipe,
}

impl Error {
    pub(super) fn report(self) -> ExitCode {
        let (status, message) = match self {
            Self::ClosedPipe => return ExitCode::SUCCESS,
            Self::Runtime(message) => (1, message),
            Self::Input(message) => (2, message),
        };
        let mut line = String::new();
        match log::format() {
            LogFormat::Json => Line::begin(&mut line, LogFormat::Json, "error", &message).end(),
            LogFormat::Text => line = format!("error: {message}\n"),
        }
        let _ = io::stderr().write_all(line.as_bytes());
        ExitCode::from(status)
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::ClosedPipe,
            io::ErrorKind::InvalidData => Self::Input(error.to_string()),
            _ => Self::Runtime(error.to_string()),
        }
    }
}

impl From<config::Error> for Error {
    fn from(error: config::Error) -> Self {
        Self::Input(error.to_string())
    }
}

impl From<control::Error> for Error {
    fn from(error: control::Error) -> Self {
        match error {
            control::Error::Listen(..)
            | control::Error::AdminListen(..)
            | control::Error::StateDir(..)
            | control::Error::PidFile(..)
            | control::Error::Upgrade(_)
            | control::Error::System(_) => Self::Runtime(error.to_string()),
            _ => Self::Input(error.to_string()),
        }
    }
}
