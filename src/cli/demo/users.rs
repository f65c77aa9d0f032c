//! The demo's simulated users. Each logs in, keeps its cookies, visits once a second for a while,
//! and then leaves and is replaced.
//! What they report is what they saw in the responses, not what the proxy says of itself.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use http::header::{COOKIE, HOST, SET_COOKIE};
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::sync::watch;

use super::app::session_cookie;
use super::say;
use crate::balance::{Pool, key};
use crate::config::KeySource;
use crate::proxy::Snapshot;

const USERS: usize = 1000;
const ROUND: Duration = Duration::from_secs(1);
const VISITS: std::ops::Range<u64> = 15..60;
const ROUNDS_PER_REPORT: u32 = 5;

/// Where the users go.
#[derive(Clone)]
pub(super) struct Stage {
    pub snapshot: Arc<Snapshot>,
    pub pool: usize,
    pub address: String,
}

impl Stage {
    pub(super) fn pool(&self) -> &Pool {
        &self.snapshot.pools[self.pool]
    }
}

/// The path and header with which a request carries `user` as its key.
pub(super) fn carrying(chain: &[KeySource], user: &str) -> (String, Option<(String, String)>) {
    let header = |name: &str, value: String| Some(("/".to_owned(), Some((name.to_owned(), value))));
    let carried =
        chain.iter().take_while(|source| **source != KeySource::ClientIp).find_map(|source| {
            match source {
                KeySource::Header(source) => header(source.name.0.as_str(), user.into()),
                KeySource::Cookie(source) => header("cookie", format!("{}={user}", &*source.name)),
                KeySource::IssuedCookie(cookie) => {
                    header("cookie", format!("{}={user}", &*cookie.name))
                }
                KeySource::Host => header("host", user.into()),
                KeySource::Query(source) => Some((format!("/?{}={user}", source.name), None)),
                KeySource::Path => Some((format!("/{user}"), None)),
                KeySource::PathSegment(number) => {
                    Some((format!("/{user}").repeat(number.get().into()), None))
                }
                KeySource::ClientIp | KeySource::Sni | KeySource::Json(_) => None,
            }
        });
    carried.unwrap_or(("/".into(), None))
}

struct User {
    name: String,
    visits_left: u64,
    /// The backend and the count of visits in the last response.
    session: Option<(String, u64)>,
    cookies: BTreeMap<String, String>,
    /// How many rebalances there had been when it logged in.
    logged_in_after: u64,
}

/// What users have been through since the last report.
#[derive(Default)]
struct Toll {
    moved: HashSet<String>,
    broken: HashSet<String>,
    failed: usize,
}

impl User {
    fn new() -> Self {
        let random = crate::random::bits() as u64;
        Self {
            name: format!("user-{random:x}"),
            visits_left: VISITS.start + random % (VISITS.end - VISITS.start),
            session: None,
            cookies: BTreeMap::new(),
            logged_in_after: 0,
        }
    }

    fn next_request(&mut self, stage: &Stage) -> Option<Request<Empty<Bytes>>> {
        let chain = &stage.pool().settings.key;
        let (path, header) = match (session_cookie(chain), &self.session) {
            (None, _) => carrying(chain, &self.name),
            (Some(_), None) => {
                self.logged_in_after = stage.pool().rebalances;
                ("/login".into(), None)
            }
            (Some(_), Some(_)) => {
                let pairs: Vec<String> =
                    self.cookies.iter().map(|(name, value)| format!("{name}={value}")).collect();
                ("/".into(), Some((COOKIE.to_string(), pairs.join("; "))))
            }
        };
        let mut request =
            Request::get(path).header(HOST, &stage.address).body(Empty::new()).ok()?;
        if let Some((name, value)) = header {
            request
                .headers_mut()
                .insert(http::HeaderName::try_from(name).ok()?, value.try_into().ok()?);
        }
        Some(request)
    }

    fn note(&mut self, seen: Option<(String, u64)>, toll: &mut Toll) {
        let Some((backend, visits)) = seen else { return toll.failed += 1 };
        if let Some((was_at, had)) = self.session.replace((backend.clone(), visits)) {
            toll.moved.extend((was_at != backend).then(|| self.name.clone()));
            toll.broken.extend((visits <= had).then(|| self.name.clone()));
        }
        self.visits_left -= 1;
        if self.visits_left == 0 {
            *self = Self::new();
        }
    }

    /// Whether only its session holds it where it is.
    fn is_away(&self, pool: &Pool) -> bool {
        if session_cookie(&pool.settings.key).is_some() {
            return self.session.is_some() && self.logged_in_after < pool.rebalances;
        }
        let key = key::typed(self.name.as_bytes(), &pool.settings, pool.placement.algorithm());
        let owner = pool.placement.backends()[pool.placement.locate(key.key()).owner].name();
        self.session.as_ref().is_some_and(|(backend, _)| backend != owner)
    }
}

pub(super) async fn simulate(mut stages: watch::Receiver<Option<Stage>>) {
    let mut users: Vec<User> = std::iter::repeat_with(User::new).take(USERS).collect();
    let (mut toll, mut rebalances, mut handover_rounds) = (Toll::default(), 0, None);
    let mut rounds = tokio::time::interval(ROUND);
    rounds.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        rounds.tick().await;
        let Some(stage) = stages.borrow_and_update().clone() else { continue };
        let mut sender = None;
        for user in &mut users {
            let seen = tokio::time::timeout(ROUND, visit(&stage, user, &mut sender)).await;
            user.note(seen.ok().flatten(), &mut toll);
        }
        // Only a round that began after a rebalance has seen all of it.
        let pool = stage.pool();
        let away = users.iter().filter(|user| user.is_away(pool)).count();
        if std::mem::replace(&mut rebalances, pool.rebalances) != pool.rebalances {
            let Toll { moved, broken, failed } = std::mem::take(&mut toll);
            let (moved, broken) = (moved.len().min(USERS), broken.len());
            let share = moved as f64 * 100.0 / USERS as f64;
            say(&format!(
                "demo: {moved} of {USERS} users moved ({share:.1}%), {broken} sessions broken, {failed} requests failed"
            ));
            handover_rounds = (away > 0 && pool.settings.holds_sessions()).then_some(0);
        }
        handover_rounds = match handover_rounds {
            Some(_) if away == 0 => {
                say(&format!(
                    "demo: the handover is complete; {} sessions broke during it",
                    std::mem::take(&mut toll).broken.len()
                ));
                None
            }
            Some(round) if round % ROUNDS_PER_REPORT == 0 => {
                say(&format!(
                    "demo: handover: {away} of {USERS} users stay on their old backend until their session ends"
                ));
                Some(round + 1)
            }
            other => other.map(|round| round + 1),
        };
    }
}

async fn visit(
    stage: &Stage,
    user: &mut User,
    connection: &mut Option<SendRequest<Empty<Bytes>>>,
) -> Option<(String, u64)> {
    let mut sender = match connection.take().filter(|sender| !sender.is_closed()) {
        Some(sender) => sender,
        None => {
            let (sender, driver) =
                handshake(TokioIo::new(TcpStream::connect(&stage.address).await.ok()?))
                    .await
                    .ok()?;
            tokio::spawn(driver);
            sender
        }
    };
    sender.ready().await.ok()?;
    let (head, body) = sender.send_request(user.next_request(stage)?).await.ok()?.into_parts();
    let pairs = head
        .headers
        .get_all(SET_COOKIE)
        .into_iter()
        .filter_map(|line| line.to_str().ok()?.split(';').next()?.split_once('='));
    user.cookies.extend(pairs.map(|(name, value)| (name.into(), value.into())));
    let body = body.collect().await.ok()?.to_bytes();
    *connection = Some(sender);
    let (backend, visits) =
        str::from_utf8(&body).ok()?.strip_prefix("backend: ")?.split_once("\nvisits: ")?;
    Some((backend.to_owned(), visits.trim().parse().ok()?))
}
