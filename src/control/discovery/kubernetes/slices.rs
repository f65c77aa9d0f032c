//! What a Service's EndpointSlices say of its pods.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

/// The fields that are needed. The API sends `null` for an empty list.
#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Slice {
    pub metadata: Metadata,
    endpoints: Option<Vec<Endpoint>>,
    ports: Option<Vec<Port>>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct Metadata {
    pub name: String,
    pub resource_version: String,
    uid: String,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Endpoint {
    addresses: Option<Vec<String>>,
    conditions: Option<Conditions>,
    target_ref: Option<Metadata>,
}

#[derive(Clone, Copy, Default, Deserialize)]
struct Conditions {
    ready: Option<bool>,
    serving: Option<bool>,
    terminating: Option<bool>,
}

#[derive(Clone, Deserialize)]
struct Port {
    name: Option<String>,
    port: Option<u16>,
    protocol: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Pod {
    pub name: String,
    pub address: SocketAddr,
    pub state: PodState,
}

/// Where two slices disagree on one pod, the later of these counts, since a deletion is never undone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum PodState {
    Unready,
    Ready,
    Draining,
    Gone,
}

impl Conditions {
    fn state(self) -> PodState {
        match self.terminating == Some(true) {
            true if self.serving == Some(false) => PodState::Gone,
            true => PodState::Draining,
            // With `publishNotReadyAddresses`, only `serving` says that a pod is not ready.
            false if [self.ready, self.serving].contains(&Some(false)) => PodState::Unready,
            false => PodState::Ready,
        }
    }
}

impl Slice {
    fn endpoints(&self) -> impl Iterator<Item = (&Endpoint, IpAddr)> {
        let all = self.endpoints.iter().flatten();
        all.filter_map(|it| Some((it, it.addresses.as_ref()?.first()?.parse().ok()?)))
    }

    /// The name and the pods' number of each TCP port.
    fn ports(&self) -> impl Iterator<Item = (&str, u16)> {
        let tcp = self
            .ports
            .iter()
            .flatten()
            .filter(|it| it.protocol.as_deref().is_none_or(|it| it == "TCP"));
        tcp.filter_map(|it| Some((it.name.as_deref().unwrap_or_default(), it.port?)))
    }

    /// Slices of one Service can have different numbers for one name.
    fn port(&self, wanted: Option<&str>) -> Option<u16> {
        let number: Option<u16> = wanted.and_then(|it| it.parse().ok());
        let is_wanted = |&(name, port): &(&str, u16)| {
            wanted.is_none_or(|it| it == name) || number == Some(port)
        };
        // A headless Service need list no ports.
        self.ports()
            .find(is_wanted)
            .map(|it| it.1)
            .or(number.filter(|_| self.ports().next().is_none()))
    }
}

/// The pods in order of name, or what is wrong with the port.
pub(super) fn pods<'a>(
    slices: impl Iterator<Item = &'a Slice> + Clone,
    port: Option<&str>,
    has_route: impl Fn(&IpAddr) -> bool,
) -> Result<Vec<Pod>, String> {
    let slices = slices.filter(|slice| slice.endpoints().next().is_some());
    check_port(slices.clone(), port)?;
    let first_of = |is_v4| {
        slices.clone().flat_map(Slice::endpoints).map(|it| it.1).find(|ip| ip.is_ipv4() == is_v4)
    };
    let takes_v4 = match (first_of(true), first_of(false)) {
        (Some(v4), Some(v6)) => has_route(&v4) || !has_route(&v6),
        (v4, _) => v4.is_some(),
    };

    let mut by_identity: BTreeMap<(String, &str), (PodState, SocketAddr)> = BTreeMap::new();
    for (slice, port) in slices.filter_map(|slice| Some((slice, slice.port(port)?))) {
        for (endpoint, ip) in slice.endpoints().filter(|(_, ip)| ip.is_ipv4() == takes_v4) {
            let found =
                (endpoint.conditions.unwrap_or_default().state(), SocketAddr::new(ip, port));
            let target = endpoint
                .target_ref
                .as_ref()
                .filter(|it| crate::config::check_name(&it.name).is_ok());
            let identity =
                target.map_or_else(|| (found.1.to_string(), ""), |it| (it.name.clone(), &*it.uid));
            by_identity
                .entry(identity)
                .and_modify(|known| *known = found.max(*known))
                .or_insert(found);
        }
    }
    // A StatefulSet's pod can be there twice: the one that was deleted, and its replacement.
    let mut pods: Vec<Pod> = (by_identity.into_iter())
        .filter(|(_, (state, _))| *state != PodState::Gone)
        .map(|((name, _), (state, address))| Pod { name, address, state })
        .collect();
    pods.sort_by(|a, b| {
        (&a.name, a.state != PodState::Ready).cmp(&(&b.name, b.state != PodState::Ready))
    });
    pods.dedup_by(|a, b| a.name == b.name);
    Ok(pods)
}

fn check_port<'a>(
    slices: impl Iterator<Item = &'a Slice> + Clone,
    wanted: Option<&str>,
) -> Result<(), String> {
    let ports: BTreeSet<(&str, u16)> = slices.clone().flat_map(Slice::ports).collect();
    let describe = |&(name, port): &(&str, u16)| {
        if name.is_empty() { port.to_string() } else { format!("{name} ({port})") }
    };
    let listed = ports.iter().map(describe).collect::<Vec<_>>().join(", ");
    let has_several = ports.first().map(|it| it.0) != ports.last().map(|it| it.0);
    let is_found =
        slices.clone().next().is_none() || slices.clone().any(|it| it.port(wanted).is_some());
    match wanted {
        None if has_several => {
            Err(format!("the Service has several ports; add one after a colon: {listed}"))
        }
        _ if is_found => Ok(()),
        _ if ports.is_empty() => {
            Err("the Service has no TCP port; give the pods' port number after a colon".into())
        }
        _ => Err(format!(
            "the Service has no port {}; give a port's name, or its number on the pods: {listed}",
            wanted.unwrap_or_default()
        )),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    /// Each pod is its name, uid, address, and whether it is ready, serving and terminating.
    fn slice(ports: Value, pods: &[(&str, &str, &str, &str)]) -> Slice {
        let endpoint = |&(name, uid, ip, flags): &(&str, &str, &str, &str)| {
            let flag = |at: usize| (&flags[at..=at] != "?").then(|| &flags[at..=at] == "1");
            let conditions =
                json!({ "ready": flag(0), "serving": flag(1), "terminating": flag(2) });
            json!({ "addresses": [ip], "conditions": conditions, "targetRef": { "name": name, "uid": uid } })
        };
        let endpoints: Vec<Value> = pods.iter().map(endpoint).collect();
        serde_json::from_value(json!({ "metadata": {}, "ports": ports, "endpoints": endpoints }))
            .unwrap()
    }

    fn listed(slices: &[Slice], port: Option<&str>) -> String {
        let line = |pod: &Pod| format!("{} {} {:?}", pod.name, pod.address, pod.state);
        let pods = pods(slices.iter(), port, |_| true);
        pods.map_or_else(
            |problem| problem,
            |pods| pods.iter().map(line).collect::<Vec<_>>().join(", "),
        )
    }

    #[test]
    fn slices_are_merged_into_one_backend_for_each_pod() {
        let http = |port| json!([{ "name": "http", "port": port }]);
        let slices = [
            slice(
                http(80),
                &[
                    ("a", "1", "10.0.0.1", "???"),
                    ("b", "2", "10.0.0.2", "110"),
                    ("c", "3", "10.0.0.3", "011"),
                ],
            ),
            slice(
                http(81),
                &[
                    ("b", "2", "10.0.0.2", "0?1"),
                    ("c", "4", "10.0.0.9", "110"),
                    ("d", "5", "10.0.0.4", "100"),
                ],
            ),
            slice(http(80), &[("e", "6", "10.0.0.5", "001"), ("", "", "10.0.0.6", "110")]),
            slice(http(80), &[("a", "1", "fd00::1", "110"), ("f", "7", "fd00::7", "110")]),
            slice(Value::Null, &[]),
        ];
        let expected = "10.0.0.6:80 10.0.0.6:80 Ready, a 10.0.0.1:80 Ready, b 10.0.0.2:81 Draining, \
            c 10.0.0.9:81 Ready, d 10.0.0.4:81 Unready";
        assert_eq!([listed(&slices, None), listed(&slices, Some("http"))], [expected; 2]);
        assert_eq!(listed(&slices[3..], Some("80")), "a [fd00::1]:80 Ready, f [fd00::7]:80 Ready");
        assert_eq!(pods(slices.iter(), None, IpAddr::is_ipv6).unwrap().len(), 2);
        assert_eq!(listed(&slices[4..], Some("any")), "");
    }

    #[test]
    fn a_port_that_is_missing_or_ambiguous_gets_the_list_of_ports() {
        let pod = [("a", "1", "10.0.0.1", "110")];
        let ports = json!([{ "name": "http", "port": 80 }, { "name": "rpc", "port": 90 }, { "name": "q", "port": 53, "protocol": "UDP" }]);
        let slices = [slice(ports, &pod)];
        assert!(
            listed(&slices, None)
                .ends_with("several ports; add one after a colon: http (80), rpc (90)")
        );
        assert!(listed(&slices, Some("q")).starts_with("the Service has no port q;"));
        assert_eq!(listed(&slices, Some("rpc")), "a 10.0.0.1:90 Ready");
        assert_eq!(listed(&[slice(Value::Null, &pod)], Some("7")), "a 10.0.0.1:7 Ready");
    }
}
