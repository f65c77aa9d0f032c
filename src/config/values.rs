//! Durations, sizes and booleans, and the glue for every type that is written as one piece of text.

use std::ops::Deref;
use std::str::FromStr;
use std::time::Duration;

/// Makes a type with `FromStr<Err = String>` readable from the file and known to the schema, where
/// it has the given JSON types.
macro_rules! written_as_text {
    ($type:ty: $($json:literal)|+) => {
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
                String::deserialize(reader)?.trim().parse().map_err(serde::de::Error::custom)
            }
        }

        impl schemars::JsonSchema for $type {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!({ "type": [$($json),+] })
            }
        }
    };
}
pub(super) use written_as_text;

/// Keeps every sum of a time and a duration far from overflow.
const LONGEST: Duration = Duration::from_secs(366 * 24 * 60 * 60);

/// A duration that may be zero.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Span(Duration);

/// A duration of a millisecond or more.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Interval(Duration);

macro_rules! duration {
    ($type:ident) => {
        impl $type {
            pub(crate) const fn secs(seconds: u64) -> Self {
                Self(Duration::from_secs(seconds))
            }
        }

        impl Deref for $type {
            type Target = Duration;

            fn deref(&self) -> &Duration {
                &self.0
            }
        }
    };
}
duration!(Span);
duration!(Interval);
written_as_text!(Span: "string" | "integer");
written_as_text!(Interval: "string");

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Lower case first, or `5M` would be five months.
        match humantime::parse_duration(&text.to_lowercase()) {
            Ok(duration) if duration <= LONGEST => Ok(Self(duration)),
            Ok(_) => Err(format!("{text} passes the limit of one year")),
            Err(_) if text.parse::<u64>().is_ok() => {
                Err(format!("{text} has no unit; write {text}s or {text}ms"))
            }
            Err(_) => {
                Err(format!("{text:?} is not a duration; write it like 500ms, 30s, 5m or 1h"))
            }
        }
    }
}

impl FromStr for Interval {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Span(duration) = text.parse()?;
        if duration < Duration::from_millis(1) {
            return Err("this duration must be at least 1ms".into());
        }
        Ok(Self(duration))
    }
}

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Size(pub u64);
written_as_text!(Size: "string" | "integer");

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (number, unit) =
            text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
        let unit: Option<u64> = match unit.trim().to_ascii_lowercase().as_str() {
            "" | "b" => Some(1),
            "kib" => Some(1 << 10),
            "mib" => Some(1 << 20),
            "gib" => Some(1 << 30),
            "kb" => Some(1_000),
            "mb" => Some(1_000_000),
            "gb" => Some(1_000_000_000),
            _ => None,
        };
        let bytes = number.parse().ok().and_then(|number| unit?.checked_mul(number));
        bytes
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not a size; write it like 64KiB or 1MiB"))
    }
}

/// The default of a setting that is on.
pub(super) fn yes() -> bool {
    true
}

pub(super) fn boolean(text: &str) -> Option<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Some(true),
        "false" | "no" | "off" => Some(false),
        _ => None,
    }
}
