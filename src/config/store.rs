//! The settings of a shared store. They hold secrets, so none of them can be printed.

use std::fmt;
use std::str::FromStr;

use percent_encoding::percent_decode_str;
use redis::{ConnectionInfo, IntoConnectionInfo, RedisResult};

use super::values::written_as_text;

const FORMS: &str = "write it as redis://[[user]:password@]host[:port][/db], \
    redis+sentinel://HOST:PORT,HOST:PORT/MASTER[/DB] or redis+cluster://HOST:PORT,HOST:PORT; \
    use rediss for TLS, and percent-encode any # / ? @ in a password";

/// A Redis URL.
#[derive(Clone, PartialEq)]
pub(crate) struct StoreUrl {
    pub topology: Topology,
    /// A plain URL for one server is this, its `host:port`, and then `suffix`.
    prefix: String,
    suffix: String,
}

written_as_text!(StoreUrl: "string");

/// Each server is a `host:port`.
#[derive(Clone, PartialEq)]
pub(crate) enum Topology {
    Single(String),
    Sentinel(Sentinels),
    /// Some of its nodes.
    Cluster(Vec<String>),
}

#[derive(Clone, PartialEq)]
pub(crate) struct Sentinels {
    pub addresses: Vec<String>,
    pub master: String,
    /// As [`StoreUrl::prefix`]. They are tried in turn, since Sentinels may have no password, or the
    /// master's, or one of their own.
    prefixes: Vec<String>,
}

impl StoreUrl {
    /// How to reach the server with the data at this `host:port`.
    pub(crate) fn server(&self, address: &str) -> RedisResult<ConnectionInfo> {
        format!("{}{address}{}", self.prefix, self.suffix).into_connection_info()
    }

    pub(crate) fn is_cluster(&self) -> bool {
        matches!(self.topology, Topology::Cluster(_))
    }

    fn parse(text: &str) -> Option<Self> {
        // A fragment is how the client library is told to skip verification.
        let (scheme, rest) = text.split_once("://").filter(|_| !text.contains('#'))?;
        let scheme = scheme.to_ascii_lowercase();
        let (plain, kind) =
            scheme.split_once('+').map_or((&*scheme, None), |it| (it.0, Some(it.1)));
        let (authority, suffix) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let (credentials, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
        let prefix = format!("{plain}://{credentials}");
        let addresses = |default_port: u16| -> Vec<String> {
            let with_port =
                |host: &str| match host.rsplit(']').next().is_some_and(|it| it.contains(':')) {
                    true => host.to_owned(),
                    false => format!("{host}:{default_port}"),
                };
            hosts.split(',').map(str::trim).map(with_port).collect()
        };
        let (topology, suffix) = match kind {
            _ if !matches!(plain, "redis" | "rediss") => return None,
            None if !hosts.contains(',') => (Topology::Single(hosts.into()), suffix.into()),
            Some("cluster") if matches!(suffix, "" | "/" | "/0") => {
                (Topology::Cluster(addresses(6379)), String::new())
            }
            Some("sentinel") => {
                let (path, query) =
                    suffix.strip_prefix('/')?.split_once('?').unwrap_or((&suffix[1..], ""));
                let (master, database) = path.split_once('/').unwrap_or((path, ""));
                let prefixes = match query {
                    "" if credentials.is_empty() => vec![prefix.clone()],
                    "" => vec![format!("{plain}://"), prefix.clone()],
                    query => vec![format!("{plain}://{}", sentinel_credentials(query)?)],
                };
                let master =
                    percent_decode_str(master).decode_utf8().ok().filter(|it| !it.is_empty())?;
                let sentinels =
                    Sentinels { addresses: addresses(26379), master: master.into(), prefixes };
                (Topology::Sentinel(sentinels), format!("/{database}"))
            }
            _ => return None,
        };
        Some(Self { topology, prefix, suffix })
    }

    fn is_valid(&self) -> bool {
        let is_server = |address: &String| self.server(address).is_ok();
        match &self.topology {
            Topology::Single(address) => is_server(address),
            Topology::Cluster(addresses) => addresses.iter().all(is_server),
            Topology::Sentinel(all) => {
                all.addresses.iter().all(|it| is_server(it) && all.logins(it).all(|it| it.is_ok()))
            }
        }
    }
}

fn sentinel_credentials(query: &str) -> Option<String> {
    let (mut user, mut password) = ("", None);
    for pair in query.split('&') {
        match pair.split_once('=')? {
            ("sentinel_username", value) => user = value,
            ("sentinel_password", value) => password = Some(value),
            _ => return None,
        }
    }
    Some(format!("{user}:{}@", password?))
}

impl Sentinels {
    /// The ways to try of reaching the Sentinel at this `host:port`.
    pub(crate) fn logins(
        &self,
        address: &str,
    ) -> impl Iterator<Item = RedisResult<ConnectionInfo>> {
        self.prefixes.iter().map(move |prefix| format!("{prefix}{address}").into_connection_info())
    }
}

impl FromStr for StoreUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text).filter(Self::is_valid).ok_or_else(|| FORMS.into())
    }
}

#[derive(Clone, PartialEq)]
pub(crate) struct Secret(pub String);

written_as_text!(Secret: "string");

impl FromStr for Secret {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.is_empty() { Err("the secret is empty".into()) } else { Ok(Self(text.into())) }
    }
}

impl fmt::Debug for StoreUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("StoreUrl(..)")
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn described(info: RedisResult<ConnectionInfo>) -> String {
        let (info, text) = (info.unwrap(), |it: Option<&str>| it.unwrap_or("-").to_owned());
        let settings = info.redis_settings();
        format!(
            "{} {} {} {}",
            info.addr(),
            text(settings.username()),
            text(settings.password()),
            settings.db()
        )
    }

    #[test]
    fn each_server_gets_its_own_credentials() {
        let url: StoreUrl = "Redis+Sentinel://u:p%2C@a, b:1/my%20master/3".parse().unwrap();
        let Topology::Sentinel(all) = &url.topology else { panic!() };
        assert_eq!((all.addresses.join(" "), &*all.master), ("a:26379 b:1".into(), "my master"));
        assert_eq!(described(url.server("m:2")), "m:2 u p, 3");
        assert_eq!(
            all.logins("b:1").map(described).collect::<Vec<_>>(),
            ["b:1 - - 0", "b:1 u p, 0"]
        );

        let url: StoreUrl = "rediss+sentinel://a:1/m?sentinel_password=s%26".parse().unwrap();
        let Topology::Sentinel(all) = &url.topology else { panic!() };
        assert_eq!(all.logins("a:1").map(described).collect::<Vec<_>>(), ["a:1 - s& 0"]);

        let url: StoreUrl = "redis+cluster://:p@[::1],[::1]:7".parse().unwrap();
        assert!(url.topology == Topology::Cluster(vec!["[::1]:6379".into(), "[::1]:7".into()]));
    }

    #[test]
    fn what_cannot_work_is_refused() {
        for text in [
            "redis://a:1,b:2",
            "redis+sentinel://a:1",
            "redis+sentinel://a:1/m/x",
            "redis+sentinel://a:1/m?password=x",
            "redis+cluster://a:1/2",
            "redis+cluster://a:1,",
            "redis+cluster://a:x",
            "rediss+cluster://a:1#insecure",
            "redis+other://a",
        ] {
            assert!(text.parse::<StoreUrl>().is_err(), "{text}");
        }
    }
}
