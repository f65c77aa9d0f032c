//! Turns a pool's lines into members, and follows the outside sources that those lines name.

mod dns;
mod kubernetes;

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::admin::AdminState;
use crate::balance::{Member, Readiness};
use crate::clock::{Time, WallClock};
use crate::config::{self, BackendAddress, Config, Host, HostPort, Source};
use crate::placement;
use dns::Dns;
use kubernetes::{Kubernetes, Pod, PodState};

/// What is known of the backends of one config. A reload builds a successor with
/// [`Self::prepare`], and either drops it or puts it into service with [`Self::commit`].
pub(crate) struct Discovery {
    dns: Dns,
    kubernetes: Kubernetes,
}

/// What a command that runs once has found out about a name.
pub(crate) struct Outcome {
    pub name: String,
    pub source: &'static str,
    /// Its backends, or why they are not known.
    pub count: Result<usize, String>,
}

/// The last good answers. With them the next process has backends even if it cannot ask.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SavedDiscovery {
    dns: dns::SavedNames,
    kubernetes: kubernetes::SavedPods,
}

impl Discovery {
    pub(crate) fn new(status: &AdminState) -> Self {
        Self {
            dns: Dns::new(status.dns.clone()),
            kubernetes: Kubernetes::new(status.kubernetes.clone()),
        }
    }

    pub(super) fn save(&self) -> SavedDiscovery {
        SavedDiscovery { dns: self.dns.save(WallClock::read()), kubernetes: self.kubernetes.save() }
    }

    /// `as_of` is when the process before last knew this to be true.
    pub(super) fn restore(&mut self, saved: SavedDiscovery, as_of: Time) {
        self.dns.restore(saved.dns, as_of, WallClock::read());
        self.kubernetes.restore(saved.kubernetes);
    }

    /// Builds the successor for `config`, and gives its new names one bounded try. It logs nothing
    /// and sets no metric.
    pub(super) async fn prepare(&self, config: &Config) -> Self {
        self.prepare_for(config, sources(config)).await
    }

    async fn prepare_for(&self, config: &Config, sources: impl Iterator<Item = &Source>) -> Self {
        let (dns, kubernetes) =
            tokio::join!(self.dns.prepare(&config.dns, sources), self.kubernetes.prepare(config));
        Self { dns, kubernetes }
    }

    /// If `pool` would be left with no backend because of a new `kubernetes` line: what is wrong with that.
    pub(super) fn why_empty(&self, pool: &config::Pool, previous: &Self) -> Option<String> {
        let problem = pool.backends.iter().find_map(|line| match &line.source {
            Source::Kubernetes(name) => self.kubernetes.problem_of_new(name, &previous.kubernetes),
            _ => None,
        });
        problem.filter(|_| self.members(pool).is_empty())
    }

    /// Puts `next` into service, and reports what it found while it was prepared.
    pub(super) fn commit(&mut self, next: Self) {
        *self = next;
        self.dns.commit();
    }

    /// Call once the members are in service.
    pub(super) fn report(&mut self) {
        self.kubernetes.report();
    }

    /// Resolves the names that decide who is a member, for a command that runs once.
    pub(crate) async fn resolve_once(&mut self, config: &Config) -> Vec<Outcome> {
        let lists = sources(config).filter(|source| !matches!(source, Source::Address(_)));
        *self = self.prepare_for(config, lists).await;
        self.dns.outcomes().into_iter().chain(self.kubernetes.outcomes()).collect()
    }

    /// Waits until some pool's members have changed. Safe to cancel.
    pub(super) async fn changed(&mut self) {
        tokio::select! {
            () = self.dns.changed() => {}
            () = self.kubernetes.changed() => {}
        }
    }

    /// The pool's backends in file order, and those of one line in order of name.
    pub(crate) fn members(&self, pool: &config::Pool) -> Vec<Member> {
        let is_fixed = |line: &config::Backend| matches!(line.source, Source::Address(_));
        let name = |member: &Member| member.placed.name().to_owned();
        let members: Vec<(bool, Member)> = (pool.backends.iter())
            .flat_map(|line| self.members_of(line).into_iter().map(|one| (is_fixed(line), one)))
            .collect();
        // A line of the file outranks a record of the same name, which lets an operator drain one.
        let mut taken: HashSet<String> =
            members.iter().filter(|(fixed, _)| *fixed).map(|(_, member)| name(member)).collect();
        members
            .into_iter()
            .filter(|(fixed, member)| *fixed || taken.insert(name(member)))
            .map(|(_, member)| member)
            .collect()
    }

    fn members_of(&self, line: &config::Backend) -> Vec<Member> {
        let member = |address: BackendAddress, ips: &[IpAddr], weight, draining| {
            let placed = line.placed_at(&address, weight);
            let socket = |&ip| Some(SocketAddr::new(ip, address.tcp()?.port));
            let sockets = ips.iter().filter_map(socket).collect();
            Member {
                placed: if draining { placed.with_weight(0) } else { placed },
                address,
                sockets,
                readiness: None,
            }
        };
        let mut records = self.dns.records(&line.source);
        let line_port = match &line.source {
            Source::Address(address) => {
                let ips = match address.tcp().map(|address| &address.host) {
                    Some(Host::Ip(ip)) => std::slice::from_ref(ip),
                    _ => records.next().map_or(&[][..], |(record, _)| &record.ips),
                };
                return vec![member(address.clone(), ips, 1, false)];
            }
            Source::Dns(address) => Some(address.port),
            Source::Srv(_) => None,
            Source::Kubernetes(name) => {
                let skew = self.kubernetes.skew(name);
                return self
                    .kubernetes
                    .pods(name)
                    .iter()
                    .map(|pod| pod_member(line, pod, skew))
                    .collect();
            }
        };
        records
            .map(|(record, draining)| {
                let address = HostPort::new(record.host.clone(), line_port.unwrap_or(record.port));
                member(BackendAddress::Tcp(address), &record.ips, record.weight, draining)
            })
            .collect()
    }
}

fn pod_member(line: &config::Backend, pod: &Pod, skew: Duration) -> Member {
    let address =
        BackendAddress::Tcp(HostPort::new(Host::Ip(pod.address.ip()), pod.address.port()));
    let weight =
        if line.drain || pod.state == PodState::Draining { 0 } else { line.weight.unwrap_or(1) };
    Member {
        placed: placement::Backend::new(&*pod.name)
            .with_weight(weight)
            .with_address(address.authority()),
        address,
        sockets: vec![pod.address],
        readiness: Some(Readiness { is_ready: pod.state != PodState::Unready, skew }),
    }
}

fn sources(config: &Config) -> impl Iterator<Item = &Source> {
    config.pools.values().flat_map(|pool| &pool.backends).map(|line| &line.source)
}
