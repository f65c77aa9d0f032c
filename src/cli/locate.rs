//! `stickler locate`: the owner of each key.

use std::io::{self, BufWriter, Write};
use std::path::Path;

use super::OnePool;
use super::error::Error;
use super::offline::Offline;
use super::terminal::remark;
use crate::keylist::KeyList;

#[derive(clap::Args)]
pub(super) struct Options {
    #[command(flatten)]
    target: OnePool,
    /// Without any, keys are read from standard input, one a line.
    #[arg(value_name = "KEY")]
    keys: Vec<String>,
}

pub(super) fn run(options: &Options) -> Result<(), Error> {
    let is_config = |key: &&String| {
        [".yaml", ".yml"].iter().any(|end| key.ends_with(end)) && Path::new(key).is_file()
    };
    if let Some(key) = options.keys.first().filter(is_config) {
        remark(format_args!(
            "warning: {key:?} is taken as a key; to read it as the config, put -c before it"
        ));
    }
    let offline = Offline::load(&options.target.config.path)?;
    let Some(pool) = offline.place(offline.pool_name(options.target.pool.as_deref())?)? else {
        return Ok(());
    };
    let mut out = BufWriter::new(io::stdout().lock());
    let print =
        |out: &mut dyn Write, key: &str| writeln!(out, "{key}\t{}", pool.name_of(pool.owner(key)));
    if options.keys.iter().any(|key| key.trim().is_empty()) {
        return Err(Error::Input(
            "an empty key has no owner; missing_key decides where it goes".into(),
        ));
    }
    options.keys.iter().try_for_each(|key| print(&mut out, key.trim()))?;
    if options.keys.is_empty() {
        let mut keys = KeyList::new(io::stdin().lock())?;
        while let Some(key) = keys.next_key()? {
            print(&mut out, key)?;
            if keys.is_drained() {
                out.flush()?;
            }
        }
    }
    Ok(out.flush()?)
}
