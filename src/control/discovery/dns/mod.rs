//! Keeps the names of a config resolved.
//!
//! Each name and record type is a question with a task of its own, so a slow one holds up no other.
//! Every `dns.refresh` a round asks all the questions that are not still in flight.

mod answers;
mod records;
mod resolver;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use hickory_resolver::proto::rr::RecordType::{self, A, AAAA, SRV};
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::Outcome;
use crate::admin::DnsStatus;
use crate::clock::{Time, WallClock};
use crate::config::{self, BackendAddress, Host, HostPort, Source};
use answers::Answers;
pub(super) use answers::has_route;
use records::{Record, Records, SavedRecord};
use resolver::{Question, Reply, Resolver};

/// The longest that a start or a reload waits for new names. Their lookups carry on afterwards.
const FIRST_TRY_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a first try waits for AAAA records once it has A records.
const AAAA_GRACE: Duration = Duration::from_millis(50);
/// How long a first try waits for A records once it has AAAA records. A records decide the names
/// of backends, so this is long enough for a lost query to be sent again.
const A_GRACE: Duration = Duration::from_millis(500);
/// Replies that arrive within this time of each other make one change of the pool.
const BATCH_WINDOW: Duration = Duration::from_millis(250);

/// What a line of the file wants from a name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Subject {
    /// One backend, with all the name's addresses.
    Host(String),
    /// One backend for each host behind the name.
    Hosts(String),
    /// One backend for each SRV record.
    Service(String),
}

impl Subject {
    fn of(source: &Source) -> Option<Self> {
        match source {
            Source::Address(BackendAddress::Tcp(HostPort { host: Host::Name(name), .. })) => {
                Some(Self::Host(name.clone()))
            }
            Source::Dns(HostPort { host: Host::Name(name), .. }) => Some(Self::Hosts(name.clone())),
            Source::Srv(name) => Some(Self::Service(name.clone())),
            Source::Address(_) | Source::Dns(_) | Source::Kubernetes(_) => None,
        }
    }

    fn name(&self) -> &str {
        let (Self::Host(name) | Self::Hosts(name) | Self::Service(name)) = self;
        name
    }

    fn kinds(&self) -> &'static [RecordType] {
        if matches!(self, Self::Service(_)) { &[SRV] } else { &[A, AAAA] }
    }

    /// The backends that the last good answers give.
    fn records(&self, answers: &Answers) -> Vec<Record> {
        let record = |host, ips| Record { host, port: 0, weight: 1, ips };
        match self {
            Self::Host(name) => match answers.host_addresses(name) {
                ips if ips.is_empty() => Vec::new(),
                ips => vec![record(Host::Name(name.clone()), ips)],
            },
            Self::Hosts(name) => (answers.one_address_per_host(name, has_route))
                .into_iter()
                .map(|ip| record(Host::Ip(ip), vec![ip]))
                .collect(),
            Self::Service(name) => (answers.services(name).into_iter())
                .map(|service| Record { ips: answers.host_addresses(&target(&service)), ..service })
                .collect(),
        }
    }
}

/// An SRV record's target as an absolute name, to which no search domain applies.
fn target(service: &Record) -> String {
    format!("{}.", service.host)
}

/// The last good records of each name, as they pass to the next process.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct SavedNames(Vec<(Subject, Vec<SavedRecord>)>);

/// Owns the lookups in flight, which end when it is dropped. Only the one in service logs and
/// writes to the status.
pub(super) struct Dns {
    settings: config::Dns,
    status: Arc<DnsStatus>,
    subjects: BTreeMap<Subject, Records>,
    /// The names whose records come from the process before, with when that last knew them.
    restored: BTreeMap<Subject, Time>,
    answers: Answers,
    round: u64,
    next_round: Instant,
    query_limit: Arc<Semaphore>,
    /// The resolver of this round, once a question has needed it.
    resolver: Option<Arc<Resolver>>,
    lookups: JoinSet<(Question, u64, Reply)>,
    in_flight: BTreeSet<Question>,
    /// The questions that have had a reply since the last report.
    unreported: BTreeSet<Question>,
    /// When the replies that have arrived are applied, even if others are still in flight.
    batch_ends: Option<Instant>,
    /// The SRV targets whose failure has been logged.
    failing_targets: BTreeSet<String>,
}

impl Dns {
    pub(super) fn new(status: Arc<DnsStatus>) -> Self {
        Self {
            settings: config::Dns::default(),
            status,
            subjects: BTreeMap::new(),
            restored: BTreeMap::new(),
            answers: Answers::default(),
            round: 1,
            next_round: Instant::now(),
            query_limit: resolver::query_limit(),
            resolver: None,
            lookups: JoinSet::new(),
            in_flight: BTreeSet::new(),
            unreported: BTreeSet::new(),
            batch_ends: None,
            failing_targets: BTreeSet::new(),
        }
    }

    /// Builds a successor that follows `sources`. It starts with a copy of what is known of them.
    pub(super) async fn prepare(
        &self,
        settings: &config::Dns,
        sources: impl Iterator<Item = &Source>,
    ) -> Self {
        let with_records = |subject| {
            let records = self.subjects.get(&subject).cloned().unwrap_or_default();
            (subject, records)
        };
        let due = Instant::now() + *settings.refresh;
        let mut next = Self {
            settings: settings.clone(),
            subjects: sources.filter_map(Subject::of).map(with_records).collect(),
            restored: self.restored.clone(),
            answers: self.answers.clone(),
            round: self.round,
            next_round: if self.subjects.len() == self.restored.len() {
                due
            } else {
                due.min(self.next_round)
            },
            unreported: self.unreported.clone(),
            failing_targets: self.failing_targets.clone(),
            ..Self::new(self.status.clone())
        };
        next.ask_new_questions();
        next.await_first_replies().await;
        next.update_records();
        next
    }

    pub(super) fn save(&self, clock: WallClock) -> SavedNames {
        SavedNames(self.subjects.iter().map(|(name, it)| (name.clone(), it.save(clock))).collect())
    }

    /// The records stand until their name gets an answer. Call before the first [`Self::prepare`].
    pub(super) fn restore(&mut self, saved: SavedNames, as_of: Time, clock: WallClock) {
        for (subject, records) in saved.0 {
            self.restored.insert(subject.clone(), as_of);
            self.subjects.insert(subject, Records::restored(records, clock));
        }
    }

    pub(super) fn commit(&mut self) {
        let names: BTreeSet<&str> = self.subjects.keys().map(Subject::name).collect();
        self.status.retain(|name| names.contains(name));
        self.report();
    }

    /// Each record of a line, and whether it has left DNS and is draining.
    pub(super) fn records(&self, source: &Source) -> impl Iterator<Item = (&Record, bool)> {
        let records = Subject::of(source).and_then(|subject| self.subjects.get(&subject));
        records.into_iter().flat_map(Records::iter)
    }

    pub(super) fn outcomes(&self) -> Vec<Outcome> {
        let outcome = |(subject, records): (&Subject, &Records)| {
            let count = records.iter().count();
            let failure = self.answers.failure(subject.kinds(), subject.name());
            let failure = failure.filter(|_| count == 0).map(String::from);
            Outcome {
                name: subject.name().into(),
                source: "DNS",
                count: failure.map_or(Ok(count), Err),
            }
        };
        self.subjects.iter().map(outcome).collect()
    }

    /// Waits until some line's records have changed. Safe to cancel.
    pub(super) async fn changed(&mut self) {
        if self.subjects.is_empty() {
            return std::future::pending().await;
        }
        loop {
            tokio::select! {
                Some(Ok((question, round, reply))) = self.lookups.join_next() => {
                    self.receive(question, round, reply);
                    let now = Instant::now();
                    let ends = self.batch_ends.unwrap_or(now + BATCH_WINDOW);
                    self.batch_ends = Some(if self.in_flight.is_empty() { now } else { ends });
                }
                () = sleep_until(self.batch_ends.unwrap_or(self.next_round)) => {
                    if self.batch_ends.take().is_none() {
                        self.start_round();
                        continue;
                    }
                    self.report();
                    if self.update_records() {
                        return;
                    }
                }
            }
        }
    }

    fn targets(&self) -> BTreeSet<String> {
        let services = self.subjects.keys().filter(|it| matches!(it, Subject::Service(_)));
        services.flat_map(|it| self.answers.services(it.name())).map(|it| target(&it)).collect()
    }

    fn questions(&self) -> BTreeSet<Question> {
        let mut questions = BTreeSet::new();
        for subject in self.subjects.keys() {
            questions.extend(subject.kinds().iter().map(|&it| Question::new(it, subject.name())));
        }
        for target in self.targets() {
            questions.extend([A, AAAA].map(|kind| Question::new(kind, &target)));
        }
        questions
    }

    fn start_round(&mut self) {
        self.next_round = Instant::now() + *self.settings.refresh;
        (self.round, self.resolver) = (self.round + 1, None);
        let questions = self.questions();
        self.answers.retain(&questions);
        questions.into_iter().for_each(|question| self.ask(question));
    }

    fn ask_new_questions(&mut self) {
        let mut questions = self.questions();
        self.answers.retain(&questions);
        questions.retain(|question| !self.answers.contains(question));
        questions.into_iter().for_each(|question| self.ask(question));
    }

    fn ask(&mut self, question: Question) {
        if !self.in_flight.insert(question.clone()) {
            return;
        }
        let build = || Arc::new(Resolver::new(&self.settings, self.query_limit.clone()));
        let resolver = self.resolver.get_or_insert_with(build).clone();
        let (known, round) = (self.answers.origin(&question), self.round);
        self.lookups.spawn(async move {
            let reply = resolver.ask(&question, known).await;
            (question, round, reply)
        });
    }

    fn receive(&mut self, question: Question, round: u64, reply: Reply) {
        tracing::debug!(name = &*question.name, kind = %question.kind, %reply, "DNS replied");
        let may_have_new_targets = question.kind == SRV;
        self.in_flight.remove(&question);
        self.unreported.insert(question.clone());
        self.answers.update(question, reply, round, *self.settings.linger, Time::now());
        if may_have_new_targets {
            self.ask_new_questions();
        }
    }

    /// Waits for the questions in flight, but only briefly for one family of a name whose other
    /// family has records. What has no reply by then counts as failed until its reply comes.
    async fn await_first_replies(&mut self) {
        let mut deadline = Instant::now() + FIRST_TRY_TIMEOUT;
        while let Ok(Some(finished)) = timeout_at(deadline, self.lookups.join_next()).await {
            let Ok((question, round, reply)) = finished else { continue };
            self.receive(question, round, reply);
            let longest_grace = self.in_flight.iter().try_fold(Duration::ZERO, |longest, open| {
                let (other, grace) = match open.kind {
                    A => (AAAA, A_GRACE),
                    AAAA => (A, AAAA_GRACE),
                    _ => return None,
                };
                self.answers.has_records(other, &open.name).then_some(longest.max(grace))
            });
            deadline = longest_grace.map_or(deadline, |grace| deadline.min(Instant::now() + grace));
        }
        for question in &self.in_flight {
            let late = Reply::Failed("DNS did not answer in time".into());
            self.answers.update(question.clone(), late, 0, *self.settings.linger, Time::now());
            self.unreported.insert(question.clone());
        }
    }

    /// Returns whether any line's records changed.
    fn update_records(&mut self) -> bool {
        let (mut changed, now) = (false, Time::now());
        for (subject, records) in &mut self.subjects {
            let current = subject.records(&self.answers);
            if let Some(&as_of) = self.restored.get(subject) {
                if current.is_empty()
                    && self.answers.failure(subject.kinds(), subject.name()).is_some()
                {
                    continue;
                }
                self.restored.remove(subject);
                records.doubt(as_of);
            }
            changed |= records.update(current, *self.settings.linger, now);
        }
        changed
    }

    /// Posts the result of each lookup to the status, and logs the names whose state changed. The
    /// reply to a name's A or SRV question counts as its lookup.
    fn report(&mut self) {
        let mut replied = std::mem::take(&mut self.unreported);
        for subject in self.subjects.keys() {
            let (name, kinds) = (subject.name(), subject.kinds());
            let problem = self.answers.problem(kinds, name);
            if replied.remove(&Question::new(kinds[0], name))
                && self.status.note(name, problem.is_none())
            {
                log_change(name, problem);
            }
        }
        let logged = std::mem::take(&mut self.failing_targets);
        for name in self.targets() {
            let has_replies = [A, AAAA].map(|it| self.answers.contains(&Question::new(it, &name)));
            let problem =
                self.answers.problem(&[A, AAAA], &name).filter(|_| has_replies == [true; 2]);
            if problem.is_some() != logged.contains(&name) {
                log_change(name.trim_end_matches('.'), problem);
            }
            self.failing_targets.extend(problem.map(|_| name.clone()));
        }
    }
}

fn log_change(name: &str, problem: Option<&str>) {
    match problem {
        Some(cause) => tracing::warn!(name, cause, "cannot resolve; the last good answer stands"),
        None => tracing::info!(name, "resolves again"),
    }
}
