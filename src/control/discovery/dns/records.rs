//! The backends that one line of the file stands for, with those that have left DNS and drain.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::{SavedTime, Time, WallClock};
use crate::config::Host;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Record {
    pub host: Host,
    /// 0 unless it is an SRV record.
    pub port: u16,
    pub weight: u32,
    /// In the order in which to try them.
    pub ips: Vec<IpAddr>,
}

/// Sorted by name, so that the order of an answer changes nothing. A record that has left DNS has
/// the time at which it did.
#[derive(Clone, Default)]
pub(super) struct Records(BTreeMap<String, (Record, Option<Time>)>);

/// A record as it passes to the next process.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SavedRecord {
    host: String,
    port: u16,
    weight: u32,
    ips: Vec<IpAddr>,
    gone_since: SavedTime,
}

impl Record {
    fn name(&self) -> String {
        format!("{}:{}", self.host, self.port)
    }
}

impl Records {
    pub(super) fn save(&self, clock: WallClock) -> Vec<SavedRecord> {
        let save = |(record, gone): &(Record, Option<Time>)| SavedRecord {
            host: record.host.to_string(),
            port: record.port,
            weight: record.weight,
            ips: record.ips.clone(),
            gone_since: SavedTime::of(gone.unwrap_or(Time::NEVER), clock),
        };
        self.0.values().map(save).collect()
    }

    pub(super) fn restored(saved: Vec<SavedRecord>, clock: WallClock) -> Self {
        let restore = |SavedRecord { host, port, weight, ips, gone_since }| {
            let record = Record { host: host.parse().ok()?, port, weight, ips };
            let gone = Some(gone_since.restore(clock)).filter(|&since| since != Time::NEVER);
            Some((record.name(), (record, gone)))
        };
        Self(saved.into_iter().filter_map(restore).collect())
    }

    /// Has every record count as gone since `time`, unless the next update brings it.
    pub(super) fn doubt(&mut self, time: Time) {
        self.0.values_mut().for_each(|(_, gone)| *gone = gone.or(Some(time)));
    }

    /// Each record, and whether it has left DNS and is draining.
    pub(super) fn iter(&self) -> impl Iterator<Item = (&Record, bool)> {
        self.0.values().map(|(record, gone)| (record, gone.is_some()))
    }

    /// Replaces the current records, and returns whether anything changed. An SRV target that no
    /// longer resolves keeps its last addresses.
    pub(super) fn update(&mut self, current: Vec<Record>, linger: Duration, now: Time) -> bool {
        let before = self.0.clone();
        self.doubt(now);
        for mut record in current {
            let name = record.name();
            if let Some((known, _)) = before.get(&name).filter(|_| record.ips.is_empty()) {
                record.ips.clone_from(&known.ips);
            }
            self.0.insert(name, (record, None));
        }
        self.0.retain(|_, (_, gone)| gone.is_none_or(|since| now < since + linger));
        self.0 != before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINGER: Duration = Duration::from_secs(30);

    fn update(records: &mut Records, hosts: &[u8], second: u64) -> (bool, String) {
        let record = |&n: &u8| Record {
            host: Host::Ip([127, 0, 0, n].into()),
            port: 0,
            weight: 1,
            ips: vec![],
        };
        let current = hosts.iter().map(record).collect();
        let changed = records.update(current, LINGER, Time::ZERO + Duration::from_secs(second));
        let state = |(record, gone): (&Record, bool)| {
            format!("{}{}", &record.host.to_string()[8..], if gone { "d" } else { "" })
        };
        (changed, records.iter().map(state).collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn a_record_that_goes_drains_for_the_linger_time() {
        let mut records = Records::default();
        assert_eq!(update(&mut records, &[1, 2], 0), (true, "1 2".into()));
        assert_eq!(update(&mut records, &[2, 1], 5), (false, "1 2".into()));
        assert_eq!(update(&mut records, &[2], 10), (true, "1d 2".into()));
        assert_eq!(update(&mut records, &[2], 39), (false, "1d 2".into()));
        assert_eq!(update(&mut records, &[2], 40), (true, "2".into()));
    }
}
