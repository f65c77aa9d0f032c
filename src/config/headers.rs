//! Header names and the fixed edits that a pool makes to requests and responses.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::str::FromStr;

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, de};

use super::values::written_as_text;

/// Fields that describe one connection and so never cross a proxy (RFC 9110, section 7.6.1).
pub(crate) fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(*name, header::CONNECTION | header::TRANSFER_ENCODING | header::TE | header::UPGRADE)
        || matches!(name.as_str(), "keep-alive" | "proxy-connection")
}

/// The name of a header to read.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct FieldName(pub HeaderName);
written_as_text!(FieldName: "string");

impl FromStr for FieldName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse().map(Self).map_err(|_| format!("{text:?} is not a valid header name"))
    }
}

/// The name of a header to write: any but those that frame a message or manage its connection.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct WritableName(HeaderName);
written_as_text!(WritableName: "string");

impl FromStr for WritableName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let FieldName(name) = text.parse()?;
        if is_hop_by_hop(&name) || name == header::CONTENT_LENGTH {
            return Err(format!(
                "{text} belongs to the connection, so it cannot be set or removed"
            ));
        }
        Ok(Self(name))
    }
}

impl WritableName {
    /// See [`own_copy`].
    pub(crate) fn own_copy(&self) -> HeaderName {
        own_name(&self.0)
    }
}

/// A clone would write a reference count that all workers share.
pub(crate) fn own_copy(value: &HeaderValue) -> HeaderValue {
    HeaderValue::from_bytes(value.as_bytes()).unwrap_or_else(|_| value.clone())
}

fn own_name(name: &HeaderName) -> HeaderName {
    HeaderName::from_lowercase(name.as_ref()).unwrap_or_else(|_| name.clone())
}

impl Deref for WritableName {
    type Target = HeaderName;

    fn deref(&self) -> &HeaderName {
        &self.0
    }
}

/// Values to set; `None` removes the header.
#[derive(Debug, Default, JsonSchema)]
#[schemars(inline, with = "BTreeMap<String, Option<String>>")]
pub(crate) struct HeaderEdits(Vec<(HeaderName, Option<HeaderValue>)>);

impl HeaderEdits {
    pub(crate) fn apply(&self, headers: &mut HeaderMap) {
        for (name, value) in &self.0 {
            match value {
                Some(value) => headers.insert(own_name(name), own_copy(value)),
                None => headers.remove(name),
            };
        }
    }

    pub(super) fn removes(&self, name: &HeaderName) -> bool {
        self.0.iter().any(|(edited, value)| edited == name && value.is_none())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }
}

impl<'de> Deserialize<'de> for HeaderEdits {
    fn deserialize<D: Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
        let mut edits = HeaderMap::<Option<HeaderValue>>::default();
        for (name, value) in BTreeMap::<String, Edit>::deserialize(reader)? {
            let WritableName(parsed) = name.parse().map_err(de::Error::custom)?;
            // The value may be a secret, so it is not quoted.
            let invalid = |_| de::Error::custom(format!("{name} holds a control character"));
            let value = match value {
                Edit::Set(text) => Some(HeaderValue::try_from(text.trim()).map_err(invalid)?),
                Edit::Remove => None,
            };
            if edits.try_insert(parsed, value).map_err(de::Error::custom)?.is_some() {
                return Err(de::Error::custom(format!("repeated header {name:?}; remove one")));
            }
        }
        Ok(Self(edits.iter().map(|(name, value)| (name.clone(), value.clone())).collect()))
    }
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Edit {
    Set(String),
    Remove,
}
