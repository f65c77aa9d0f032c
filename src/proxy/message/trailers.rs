//! What may follow a body. Some programs merge trailers into the head, so they may claim nothing
//! that the head may not.

use http::header::{CONTENT_LENGTH, HOST};
use http::{HeaderMap, HeaderName};

use super::fields::{claims_forwarding, is_spelling_of, remove_hop_by_hop, trim_values};

/// `reserved` has the fields that the head's `Connection` named, and any that Stickler sets.
pub(super) fn clean_request(trailers: &mut HeaderMap, reserved: &[HeaderName]) {
    clean(trailers, |name| {
        name == HOST
            || claims_forwarding(name)
            || reserved.iter().any(|reserved| is_spelling_of(name, reserved))
    });
}

/// `hop_fields` are those that the head's `Connection` named.
pub(crate) fn clean_response(trailers: &mut HeaderMap, hop_fields: &[HeaderName]) {
    clean(trailers, |name| hop_fields.contains(name));
}

fn clean(trailers: &mut HeaderMap, is_unwanted: impl Fn(&HeaderName) -> bool) {
    remove_hop_by_hop(trailers, |name| name == CONTENT_LENGTH || is_unwanted(name));
    trim_values(trailers);
}
