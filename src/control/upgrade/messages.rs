//! What the processes of an upgrade say to each other, as JSON. Keys travel beside it, in the state
//! format. A reader skips fields that it does not know; any other change needs a new version.

use serde::{Deserialize, Serialize};

use crate::balance::BackendId;
use crate::clock::SavedTime;

/// The old process states it, and the new one must speak it.
pub(super) const VERSION: &str = "1";

/// From the new process, while it starts.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Progress {
    Started { pid: u32 },
    Prepared,
    Refused { cause: String },
}

/// Names the descriptors that came before it: the two ends of the mailbox, one for each of these
/// addresses, and then those from systemd. Its payload is the whole state.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Offer {
    /// As the config has them.
    pub addresses: Vec<String>,
}

/// A pool's serial, and a backend's id in it.
pub(super) type BackendRef = (u64, BackendId);

/// From an old process. Its payload is the keys that have changed there.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Report {
    /// In the first report on a channel: all the backends that it has.
    pub backends: Option<Vec<BackendRef>>,
    pub in_flight: Vec<(BackendRef, u64)>,
    /// Tables' serials and digests, whose bindings it wants.
    pub questions: Vec<(u64, u64)>,
}

/// From the current process. Its payload is the bindings that were asked for.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Reply {
    /// For each of the report's `in_flight`: when its streams must end.
    pub deadlines: Vec<Deadline>,
    /// The addresses on which it listens. Streams on any other have `shutdown.grace` to end.
    pub listeners: Vec<String>,
    /// When every stream must end, because the service is stopping.
    pub stop_at: SavedTime,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Deadline {
    At(SavedTime),
    Removed,
}

#[cfg(test)]
mod tests {
    use serde_json::from_str;

    use super::*;

    #[test]
    fn the_messages_of_version_1_are_understood() {
        assert_eq!(
            from_str::<Progress>(r#"{"started":{"pid":7}}"#).unwrap(),
            Progress::Started { pid: 7 }
        );
        assert_eq!(from_str::<Progress>(r#""prepared""#).unwrap(), Progress::Prepared);
        let refused = from_str::<Progress>(r#"{"refused":{"cause":"no"}}"#).unwrap();
        assert_eq!(refused, Progress::Refused { cause: "no".into() });
        assert_eq!(
            from_str::<Offer>(r#"{"addresses":[":80"],"later":1}"#).unwrap().addresses,
            [":80"]
        );

        let report = r#"{"backends":[[9,2]],"in_flight":[[[9,2],3]],"questions":[[4,5]]}"#;
        let backend = (9, BackendId(2));
        let expected = Report {
            backends: Some(vec![backend]),
            in_flight: vec![(backend, 3)],
            questions: vec![(4, 5)],
        };
        assert_eq!(from_str::<Report>(report).unwrap(), expected);
        let reply = r#"{"deadlines":[{"at":1800000000000},{"at":null},"removed"],"listeners":[":80"],"stop_at":null}"#;
        assert_eq!(serde_json::to_string(&from_str::<Reply>(reply).unwrap()).unwrap(), reply);
    }
}
