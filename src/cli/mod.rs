//! The command line.

mod compare;
mod demo;
mod error;
mod locate;
mod offline;
mod plan;
mod terminal;
mod wait;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};

use crate::config::{self, Config};
use crate::control;
use crate::telemetry::{STDERR, STDOUT};
use error::Error;

/// A sticky load balancer for HTTP and TCP that makes changing the pool safe and visible.
#[derive(Parser)]
#[command(
    name = "stickler",
    version,
    after_help = "Exit status: 0 done, 1 failed at run time, 2 bad usage or config."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve. Saving the file or SIGHUP reloads, SIGUSR2 upgrades, SIGTERM and SIGINT drain.
    Run(NamedFile),
    /// Serve, with a built-in app on every loopback backend and simulated users.
    Demo {
        #[command(flatten)]
        file: NamedFile,
        /// Simulate no users.
        #[arg(long)]
        no_traffic: bool,
    },
    /// Validate a config file and the certificates that it names. Binds nothing, asks no DNS.
    Check(NamedFile),
    /// Print each key and its owner, separated by a tab.
    Locate(locate::Options),
    /// Show what changing one config file into another would move.
    Plan(plan::Options),
    /// Run every placement algorithm on a pool: balance, movement and speed.
    Compare(compare::Options),
    /// Wait until every replica says that a drained backend is safe to stop.
    #[command(after_help = "Exit status: 0 safe or gone, 1 timed out, 2 no replica has it.")]
    Wait(wait::Options),
    /// Print the JSON Schema of the config file, for editors.
    Schema,
    /// Print a script that completes commands in a shell.
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
struct ConfigFile {
    /// The config file.
    #[arg(
        short = 'c',
        long = "config",
        value_name = "FILE",
        env = "STICKLER_CONFIG",
        default_value = "config.yaml"
    )]
    path: PathBuf,
}

#[derive(Args)]
struct OnePool {
    #[command(flatten)]
    config: ConfigFile,
    /// The pool, if the file has several.
    #[arg(long)]
    pool: Option<String>,
}

#[derive(Args)]
struct NamedFile {
    /// The file, in place of --config.
    file: Option<PathBuf>,
    #[command(flatten)]
    config: ConfigFile,
}

impl NamedFile {
    fn path(self) -> PathBuf {
        self.file.unwrap_or(self.config.path)
    }
}

/// Runs the command that the process was started with.
pub fn main() -> ExitCode {
    let done = match Cli::parse().command {
        Command::Run(file) => serve(&file.path(), ()),
        Command::Demo { file, no_traffic } => demonstrate(&file.path(), !no_traffic),
        Command::Check(file) => check(&file.path()),
        Command::Locate(options) => locate::run(&options),
        Command::Plan(options) => plan::run(&options),
        Command::Compare(options) => compare::run(&options),
        Command::Wait(options) => wait::run(options),
        Command::Schema => {
            writeln!(std::io::stdout(), "{:#}", config::schema::generate()).map_err(Error::from)
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "stickler", &mut script);
            std::io::stdout().write_all(&script).map_err(Error::from)
        }
    };
    done.map_or_else(Error::report, |()| ExitCode::SUCCESS)
}

fn serve(file: &Path, observer: impl control::Observer) -> Result<(), Error> {
    let served = control::run(file, observer);
    STDOUT.flush();
    STDERR.flush();
    Ok(served?)
}

fn demonstrate(file: &Path, with_traffic: bool) -> Result<(), Error> {
    serve(file, demo::Demo::new(file, with_traffic)?)
}

fn check(file: &Path) -> Result<(), Error> {
    let config = Config::load(file)?;
    control::build::check_files(&config)?;
    for (pool, warning) in control::advice::on_config(&config) {
        terminal::remark(format_args!("warning: pool {pool:?}: {warning}"));
    }
    let backends = config.pools.values().map(|pool| pool.backends.len()).sum();
    let counts =
        [(config.listeners.len(), "listener"), (config.pools.len(), "pool"), (backends, "backend")];
    let summary = counts.map(|(count, noun)| terminal::counted(count as u64, noun)).join(", ");
    Ok(writeln!(std::io::stdout(), "{}: ok ({summary})", file.display())?)
}
