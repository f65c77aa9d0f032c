//! The last good answer to each question, and what the answers about one name add up to.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::time::Duration;

use hickory_resolver::proto::rr::RecordType::{A, AAAA, SRV};
use hickory_resolver::proto::rr::{Name, RData, RecordType};

use super::records::Record;
use super::resolver::{Origin, Question, Reply};
use crate::balance::gcd;
use crate::clock::Time;
use crate::config::Host;
use crate::placement::MAX_WEIGHT;

const NO_RECORDS: &str = "it has no records";

#[derive(Clone, Default)]
pub(super) struct Answers(BTreeMap<Question, Answer>);

/// A failure never changes the records, and an empty reply does so only once it has lasted.
#[derive(Clone, Default)]
struct Answer {
    /// Each record, with the earliest round in which it can have appeared.
    records: HashMap<RData, u64>,
    origin: Option<Origin>,
    /// The last round that confirmed `records`, or 0.
    round: u64,
    /// Why the last reply was a failure, if it was.
    failure: Option<String>,
    empty_since: Option<Time>,
}

impl Answer {
    fn is_fresh(&self) -> bool {
        self.failure.is_none() && self.empty_since.is_none()
    }

    fn ips(&self) -> Vec<IpAddr> {
        self.ips_newer_than(0)
    }

    fn ips_newer_than(&self, round: u64) -> Vec<IpAddr> {
        let newer = self.records.iter().filter(|(_, appeared)| **appeared > round);
        let mut ips: Vec<IpAddr> = newer.filter_map(|(data, _)| data.ip_addr()).collect();
        ips.sort_unstable();
        ips
    }
}

impl Answers {
    pub(super) fn update(
        &mut self,
        question: Question,
        reply: Reply,
        round: u64,
        linger: Duration,
        now: Time,
    ) {
        let answer = self.0.entry(question).or_default();
        match reply {
            Reply::Failed(cause) => (answer.failure, answer.empty_since) = (Some(cause), None),
            Reply::NoRecords => {
                if *answer.empty_since.get_or_insert(now) + linger <= now {
                    answer.records.clear();
                }
                if answer.records.is_empty() {
                    answer.round = round;
                }
                answer.failure = None;
            }
            Reply::Found(found, origin) => {
                let dated = |data| {
                    let appeared = answer.records.get(&data).copied();
                    (data, appeared.unwrap_or(answer.round + 1))
                };
                let records = found.into_iter().map(dated).collect();
                *answer = Answer { records, origin: Some(origin), round, ..Answer::default() };
            }
        }
    }

    pub(super) fn retain(&mut self, wanted: &BTreeSet<Question>) {
        self.0.retain(|question, _| wanted.contains(question));
    }

    pub(super) fn contains(&self, question: &Question) -> bool {
        self.0.contains_key(question)
    }

    /// The full name under which this question last found records.
    pub(super) fn origin(&self, question: &Question) -> Option<Name> {
        Some(self.0.get(question)?.origin.as_ref()?.name.clone())
    }

    pub(super) fn has_records(&self, kind: RecordType, name: &str) -> bool {
        self.with_records(kind, name).is_some()
    }

    fn get(&self, kind: RecordType, name: &str) -> Option<&Answer> {
        self.0.get(&Question::new(kind, name))
    }

    fn with_records(&self, kind: RecordType, name: &str) -> Option<&Answer> {
        self.get(kind, name).filter(|answer| !answer.records.is_empty())
    }

    /// Why a name does not resolve. Many servers fail for a family that they have no records of,
    /// so such a failure counts only if the other family has none either.
    pub(super) fn problem(&self, kinds: &[RecordType], name: &str) -> Option<&str> {
        let mut held = kinds.iter().filter_map(|&kind| self.with_records(kind, name)).peekable();
        let failure = match held.peek() {
            Some(_) => held.find(|answer| !answer.is_fresh())?.failure.as_deref(),
            None => self.failure(kinds, name),
        };
        Some(failure.unwrap_or(NO_RECORDS))
    }

    pub(super) fn failure(&self, kinds: &[RecordType], name: &str) -> Option<&str> {
        kinds.iter().find_map(|&kind| self.get(kind, name)?.failure.as_deref())
    }

    /// The A and AAAA answers that have records. If they come from different entries of the search
    /// list they describe different hosts, and only the earlier one counts.
    fn families(&self, name: &str) -> [Option<&Answer>; 2] {
        let both = [A, AAAA].map(|kind| self.with_records(kind, name));
        let position = |answer: &Answer| answer.origin.as_ref().map(|origin| origin.position);
        let first = both.iter().flatten().filter_map(|answer| position(answer)).min();
        both.map(|answer| answer.filter(|answer| position(answer) == first))
    }

    /// The addresses of one host in the order in which to try them: IPv4 first, unless the IPv6
    /// addresses have changed since the A query began to fail.
    pub(super) fn host_addresses(&self, name: &str) -> Vec<IpAddr> {
        match self.families(name) {
            [Some(v4), Some(v6)] if v4.empty_since.is_some() && v6.is_fresh() => v6.ips(),
            [Some(v4), Some(v6)] if v6.empty_since.is_some() && v4.is_fresh() => v4.ips(),
            [Some(v4), Some(v6)] if !missed_by(v4, v6).is_empty() => [v6.ips(), v4.ips()].concat(),
            families => families.into_iter().flatten().flat_map(Answer::ips).collect(),
        }
    }

    /// One address for each host behind a name. DNS does not say which A and AAAA records belong
    /// to the same host, so one family stands for all: IPv4, unless only IPv6 can be reached.
    pub(super) fn one_address_per_host(
        &self,
        name: &str,
        has_route: impl Fn(&IpAddr) -> bool,
    ) -> Vec<IpAddr> {
        match self.families(name) {
            [Some(v4), Some(v6)] => {
                let is_routed = |family: &Answer| family.ips().iter().any(&has_route);
                let (used, other) =
                    if !is_routed(v4) && is_routed(v6) { (v6, v4) } else { (v4, v6) };
                let missed = missed_by(used, other).into_iter().filter(&has_route);
                used.ips().into_iter().chain(missed).collect()
            }
            families => families.into_iter().flatten().flat_map(Answer::ips).collect(),
        }
    }

    /// The SRV records of the lowest priority, without their targets' addresses.
    pub(super) fn services(&self, name: &str) -> Vec<Record> {
        let found = self.get(SRV, name).into_iter().flat_map(|answer| answer.records.keys());
        let mut services: Vec<_> = found
            .filter_map(|data| match data {
                // A target of "." says that there is no such service.
                RData::SRV(srv) if !srv.target.is_root() && srv.port != 0 => Some(srv),
                _ => None,
            })
            .collect();
        services.sort_by_key(|service| service.weight);
        let best = services.iter().map(|service| service.priority).min();
        services.retain(|service| Some(service.priority) == best);
        // Weights are relative. Kubernetes gives three pods 33 each and four pods 25 each.
        let weights = services.iter().map(|service| u64::from(service.weight));
        let heaviest = weights.clone().max().unwrap_or(0);
        let divisor = weights.fold(0, gcd).max(heaviest.div_ceil(MAX_WEIGHT.into())).max(1);
        services
            .into_iter()
            .filter_map(|service| {
                let host: Host = service.target.to_ascii().trim_end_matches('.').parse().ok()?;
                let weight = (u64::from(service.weight) / divisor).max(1) as u32;
                Some(Record { host, port: service.port, weight, ips: Vec::new() })
            })
            .collect()
    }
}

/// The addresses that have appeared in `other` since the query for `family` last gave records. They
/// belong to hosts that the last good answer for `family` cannot include.
fn missed_by(family: &Answer, other: &Answer) -> Vec<IpAddr> {
    if family.is_fresh() { Vec::new() } else { other.ips_newer_than(family.round) }
}

/// Whether this machine has a route to `ip`. Connecting a UDP socket sends nothing.
pub(crate) fn has_route(ip: &IpAddr) -> bool {
    let any: IpAddr =
        if ip.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let connected = UdpSocket::bind((any, 0)).and_then(|socket| socket.connect((*ip, 9)));
    !connected.is_err_and(|error| error.kind() == ErrorKind::NetworkUnreachable)
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINGER: Duration = Duration::from_secs(30);

    /// Takes in one round's A and AAAA replies, each a list of addresses or "fails".
    fn round(answers: &mut Answers, second: u64, replies: [&str; 2]) -> String {
        for (kind, text) in [A, AAAA].into_iter().zip(replies) {
            let ips = text.split(' ').map(|ip| RData::from(ip.parse::<IpAddr>().unwrap()));
            let reply = match text {
                "fails" => Reply::Failed("SERVFAIL".into()),
                "" => Reply::NoRecords,
                _ => Reply::Found(ips.collect(), Origin { position: 0, name: Name::root() }),
            };
            let now = Time::ZERO + Duration::from_secs(second);
            answers.update(Question::new(kind, "app"), reply, second, LINGER, now);
        }
        text(answers.one_address_per_host("app", |_| true))
    }

    fn text(ips: Vec<IpAddr>) -> String {
        ips.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn a_failure_is_never_believed_and_an_empty_answer_only_when_it_lasts() {
        let answers = &mut Answers::default();
        assert_eq!(round(answers, 1, ["127.0.0.1", "::1"]), "127.0.0.1");
        assert_eq!(round(answers, 1000, ["fails", "::1"]), "127.0.0.1");
        assert_eq!(round(answers, 1010, ["", "::1"]), "127.0.0.1");
        assert_eq!(round(answers, 1039, ["", "::1"]), "127.0.0.1");
        assert_eq!(round(answers, 1040, ["", "::1"]), "::1");
        assert_eq!(round(answers, 1050, ["", ""]), "::1");
        assert_eq!(round(answers, 1080, ["", ""]), "");
    }

    #[test]
    fn only_hosts_that_are_new_since_the_a_query_failed_join_by_ipv6() {
        let answers = &mut Answers::default();
        assert_eq!(round(answers, 1, ["127.0.0.1", "fails"]), "127.0.0.1");
        assert_eq!(round(answers, 2, ["fails", "::1"]), "127.0.0.1");
        assert_eq!(text(answers.host_addresses("app")), "127.0.0.1 ::1");
        assert_eq!(round(answers, 3, ["fails", "::1 ::2"]), "127.0.0.1 ::2");
        assert_eq!(text(answers.host_addresses("app")), "::1 ::2 127.0.0.1");
        assert_eq!(round(answers, 4, ["127.0.0.2 127.0.0.1", "::1 ::2"]), "127.0.0.1 127.0.0.2");
    }

    #[test]
    fn ipv6_stands_for_the_hosts_where_only_it_has_a_route() {
        let answers = &mut Answers::default();
        round(answers, 1, ["127.0.0.1", "::1"]);
        assert_eq!(text(answers.one_address_per_host("app", IpAddr::is_ipv6)), "::1");
        assert_eq!(text(answers.one_address_per_host("app", |_| false)), "127.0.0.1");
    }
}
