//! How a pool shares its keys out.

use std::num::NonZeroU32;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::placement::{Algorithm, Hash};

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct PlacementSettings {
    /// Default: arcs.
    pub algorithm: AlgorithmName,
    /// Not for ranges or the four peers' algorithms. Default: murmur3.
    pub hash: Option<HashName>,
    /// Points per unit of weight, for ring. Default: 160.
    pub vnodes: Option<NonZeroU32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum AlgorithmName {
    #[default]
    Arcs,
    Ring,
    Jump,
    Gaps,
    Modulo,
    Ranges,
    Nginx,
    Haproxy,
    Envoy,
    Maglev,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum HashName {
    Murmur3,
    XxHash,
    Md5,
    Sha1,
    Sha256,
}

impl PlacementSettings {
    pub(crate) fn to_algorithm(&self) -> Algorithm {
        let hash = match self.hash {
            None | Some(HashName::Murmur3) => Hash::Murmur3,
            Some(HashName::XxHash) => Hash::XxHash,
            Some(HashName::Md5) => Hash::Md5,
            Some(HashName::Sha1) => Hash::Sha1,
            Some(HashName::Sha256) => Hash::Sha256,
        };
        match self.algorithm {
            AlgorithmName::Arcs => Algorithm::Arcs(hash),
            AlgorithmName::Ring => Algorithm::Ring(hash, self.vnodes.map_or(160, NonZeroU32::get)),
            AlgorithmName::Jump => Algorithm::Jump(hash),
            AlgorithmName::Gaps => Algorithm::Gaps(hash),
            AlgorithmName::Modulo => Algorithm::Modulo(hash),
            AlgorithmName::Ranges => Algorithm::Ranges,
            AlgorithmName::Nginx => Algorithm::Nginx,
            AlgorithmName::Haproxy => Algorithm::Haproxy,
            AlgorithmName::Envoy => Algorithm::Envoy,
            AlgorithmName::Maglev => Algorithm::Maglev,
        }
    }
}
