//! One line of a pool's `backends`.

use std::num::NonZeroU32;

use schemars::JsonSchema;
use serde::Deserialize;

use super::address::{BackendAddress, Host, HostPort};
use super::kubernetes::ServicePort;
use crate::placement::{self, MAX_WEIGHT};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(try_from = "Written")]
#[schemars(inline, with = "Written")]
pub(crate) struct Backend {
    pub source: Source,
    pub name: Option<String>,
    /// `None` if not given, so that an SRV record's own weight can apply.
    pub weight: Option<u32>,
    pub drain: bool,
    pub id: Option<NonZeroU32>,
    pub from: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Source {
    Address(BackendAddress),
    Dns(HostPort),
    Srv(String),
    Kubernetes(ServicePort),
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename = "Backend", deny_unknown_fields)]
struct Written {
    /// host:port, or unix:/path. A host name is one backend, and is resolved again and again.
    address: Option<BackendAddress>,
    /// The backend's identity in placement, metrics and logs. Default: the address as written.
    name: Option<String>,
    /// 0 to 10,000. 0 is the same as drain. Default: 1.
    #[schemars(range(max = MAX_WEIGHT))]
    weight: Option<u32>,
    /// Own no keys; kept keys and open streams stay. Default: false.
    #[serde(default)]
    drain: bool,
    /// HAProxy's server id, for that placement. Default: the position from 1.
    id: Option<NonZeroU32>,
    /// For ranges: the first key that this backend owns, in byte order.
    from: Option<String>,
    /// In place of address: host:port, one backend per address record.
    dns: Option<HostPort>,
    /// In place of address: a name, one backend per SRV record.
    srv: Option<Host>,
    /// In place of address: NAMESPACE/SERVICE:PORT, one backend per pod.
    kubernetes: Option<ServicePort>,
}

const ONLY_ONE: &str = "give only one of \"address\", \"dns\", \"srv\" and \"kubernetes\"";

impl TryFrom<Written> for Backend {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, String> {
        let Written { address, name, weight, drain, id, from, dns, srv, kubernetes } = written;
        let source = match (address, dns, srv) {
            (None, None, None) if let Some(service) = &kubernetes => {
                Source::Kubernetes(service.clone())
            }
            _ if kubernetes.is_some() => return Err(ONLY_ONE.into()),
            (Some(address), None, None) => Source::Address(address),
            (None, Some(dns @ HostPort { host: Host::Name(_), .. }), None) => Source::Dns(dns),
            (None, None, Some(Host::Name(name))) => Source::Srv(name),
            (None, None, None) => {
                return Err(
                    "a backend needs \"address\", \"dns\", \"srv\" or \"kubernetes\"".into()
                );
            }
            (None, Some(_), None) | (None, None, Some(_)) => {
                return Err(
                    "\"dns\" and \"srv\" take a name; for an IP address use \"address\"".into()
                );
            }
            _ => return Err(ONLY_ONE.into()),
        };
        if !matches!(source, Source::Address(_))
            && (name.is_some() || id.is_some() || from.is_some())
        {
            return Err(
                "\"dns\", \"srv\" and \"kubernetes\" stand for many backends, so they take no name, id or from"
                    .into(),
            );
        }
        if let Some(weight) = weight.filter(|&weight| weight > MAX_WEIGHT) {
            return Err(format!("weight {weight} passes the limit of 10,000"));
        }
        name.as_deref().map(check_name).transpose()?;
        Ok(Self { source, name, weight, drain, id, from })
    }
}

/// Names go into headers, log lines and tab-separated output.
pub(crate) fn check_name(name: &str) -> Result<(), String> {
    if name.is_empty() || name.len() > 255 || name.trim() != name || name.contains(char::is_control)
    {
        return Err(
            "a name must be 1 to 255 bytes, with no control character or outer space".into()
        );
    }
    Ok(())
}

impl Backend {
    /// What placement sees of the backend at `address` that this line gives. `weight` applies if
    /// the line has none.
    pub(crate) fn placed_at(&self, address: &BackendAddress, weight: u32) -> placement::Backend {
        let name = self.name.as_deref().unwrap_or(address.as_written());
        let mut backend = placement::Backend::new(name)
            .with_weight(if self.drain { 0 } else { self.weight.unwrap_or(weight) })
            .with_address(address.authority());
        if let Some(id) = self.id {
            backend = backend.with_id(id.get());
        }
        if let Some(from) = &self.from {
            backend = backend.with_first_key(from.as_str());
        }
        backend
    }
}
