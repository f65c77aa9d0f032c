//! A config's placements, for the commands that need no running proxy.

use std::path::Path;

use super::error::Error;
use super::terminal::{counted, remark};
use crate::balance::key;
use crate::config::{self, Config, Source, suggest};
use crate::control::discovery::{Discovery, Outcome};
use crate::placement::{Backend, Placement};

pub(super) struct Offline {
    pub config: Config,
    discovery: Discovery,
}

pub(super) struct PlacedPool<'a> {
    pub settings: &'a config::Pool,
    pub placement: Placement,
}

impl Offline {
    /// Loads the file, and asks for the members of any line that stands for many.
    pub(super) fn load(file: &Path) -> Result<Self, Error> {
        let (config, mut discovery) = (Config::load(file)?, Discovery::new(&<_>::default()));
        let mut lines = config.pools.values().flat_map(|pool| &pool.backends);
        if lines.any(|line| !matches!(line.source, Source::Address(_))) {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            for Outcome { name, source, count } in runtime.block_on(discovery.resolve_once(&config))
            {
                let count = count
                    .map_err(|cause| Error::Runtime(format!("cannot resolve {name}: {cause}")))?;
                remark(format_args!(
                    "resolved {name} by {source} just now: {}",
                    counted(count as u64, "backend")
                ));
            }
        }
        for (name, _) in config.pools.iter().filter(|(_, pool)| pool.assigns()) {
            remark(format_args!(
                "{}: pool {name:?} has sessions.assign, so new keys go by load and then stay; this gives owners only",
                file.display()
            ));
        }
        Ok(Self { config, discovery })
    }

    /// The pool that was asked for, or the only one.
    pub(super) fn pool_name<'a>(&'a self, asked: Option<&'a str>) -> Result<&'a str, Error> {
        let names = || self.config.pools.keys().map(String::as_str);
        match (asked, names().next()) {
            (Some(name), _) if self.config.pools.contains_key(name) => Ok(name),
            (Some(name), _) => {
                Err(Error::Input(format!("unknown pool {name:?}; {}", suggest(name, names()))))
            }
            (None, Some(only)) if names().len() == 1 => Ok(only),
            (None, _) => {
                Err(Error::Input(format!("choose a pool with --pool; {}", suggest("", names()))))
            }
        }
    }

    pub(super) fn backends(&self, name: &str) -> Vec<Backend> {
        let members = self.config.pools.get(name).map(|settings| self.discovery.members(settings));
        members.into_iter().flatten().map(|member| member.placed).collect()
    }

    pub(super) fn place(&self, name: &str) -> Result<Option<PlacedPool<'_>>, Error> {
        let Some(settings) = self.config.pools.get(name) else { return Ok(None) };
        let placement = Placement::new(settings.placement.to_algorithm(), self.backends(name));
        let placement =
            placement.map_err(|error| Error::Runtime(format!("pool {name:?}: {error}")))?;
        Ok(Some(PlacedPool { settings, placement }))
    }
}

impl PlacedPool<'_> {
    /// The index of the owner of a key that the operator gave.
    pub(super) fn owner(&self, text: &str) -> usize {
        self.placement
            .locate(key::typed(text.as_bytes(), self.settings, self.placement.algorithm()).key())
            .owner
    }

    pub(super) fn name_of(&self, backend: usize) -> &str {
        self.placement.backends()[backend].name()
    }
}
