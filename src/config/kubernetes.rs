//! A Kubernetes Service, as a backend's line names it.

use std::fmt;
use std::str::FromStr;

use super::values::written_as_text;

/// `[NAMESPACE/]SERVICE[:PORT]`, in lower case.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ServicePort {
    pub service: Service,
    /// A name or a number. It may be left out if there is only one.
    pub port: Option<String>,
}
written_as_text!(ServicePort: "string");

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Service {
    /// `None` for Stickler's own.
    pub namespace: Option<String>,
    pub name: String,
}

impl FromStr for ServicePort {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let label = |part: &str, what: &str| {
            let part = part.trim().to_ascii_lowercase();
            let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-';
            match (1..=63).contains(&part.len()) && part.bytes().all(is_allowed) {
                true => Ok(part),
                false => Err(format!(
                    "{part:?} cannot be a {what}; write NAMESPACE/SERVICE:PORT, like default/web:http"
                )),
            }
        };
        let (namespace, rest) =
            text.split_once('/').map_or((None, text), |(it, rest)| (Some(it), rest));
        let (name, port) = rest.split_once(':').map_or((rest, None), |(name, it)| (name, Some(it)));
        let namespace = namespace.map(|it| label(it, "namespace")).transpose()?;
        let service = Service { namespace, name: label(name, "Service's name")? };
        let port = port.map(|it| label(it, "port")).transpose()?;
        let number = port.as_ref().filter(|port| port.bytes().all(|byte| byte.is_ascii_digit()));
        if let Some(number) = number.filter(|it| it.parse::<std::num::NonZeroU16>().is_err()) {
            return Err(format!("the port {number} is not a number from 1 to 65535"));
        }
        Ok(Self { service, port })
    }
}

impl fmt::Display for ServicePort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.service.namespace.iter().try_for_each(|namespace| write!(f, "{namespace}/"))?;
        f.write_str(&self.service.name)?;
        self.port.iter().try_for_each(|port| write!(f, ":{port}"))
    }
}
