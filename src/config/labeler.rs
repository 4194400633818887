//! The settings of our own labeler.

use super::sources::{Allowed, Sources};
use super::table;
use super::values::{self, RateLimit};
use crate::atproto::signing_key::SigningKey;
use crate::atproto::syntax::Did;
use crate::words::words;
use anyhow::{Context, Result};
use std::net::SocketAddr;

words!(
    /// Where actions go.
    Through, "through": Ozone "ozone", Labeler "labeler"
);

/// Who signs our labels.
#[derive(Debug, Clone)]
pub struct Signer {
    pub did: Did,
    pub key: SigningKey,
}

#[derive(Debug, Clone)]
pub struct LabelerSettings {
    pub did: Option<Did>,
    pub key: Option<SigningKey>,
    pub act_through: Option<Through>,
    /// All of them hold at once.
    pub label_rate: Vec<RateLimit>,
    pub serve_address: Option<SocketAddr>,
    pub most_connections: usize,
    pub request_rate: Vec<RateLimit>,
    pub report_rate: Vec<RateLimit>,
    pub notifies_of_reports: bool,
}

pub(super) fn rates(text: &str) -> Result<Vec<RateLimit>, Allowed> {
    let limits = values::list(text).into_iter().filter(|_| !text.eq_ignore_ascii_case("none"));
    limits
        .map(|limit| {
            values::rate_limit(&limit).map_err(|_| "limits such as 5/s, 10000/h, with commas between them; or none")
        })
        .collect()
}

impl LabelerSettings {
    pub(super) fn read(sources: &Sources) -> Result<Self> {
        let key = |text: &str| {
            SigningKey::parse(text)
                .map_err(|_| "a private k256 key in 64 hex digits or base 64, such as skywatch_new_key() makes")
        };
        Ok(Self {
            did: sources.optional(&table::LABELER_DID, values::labeler_did)?,
            key: sources.optional(&table::SIGNING_KEY, key)?,
            act_through: sources
                .optional(&table::ACT_THROUGH, |text| Through::parse(text).map_err(|_| "ozone or labeler"))?,
            label_rate: sources.value(&table::LABEL_RATE, rates)?,
            serve_address: sources.optional(&table::SERVE_ADDRESS, values::socket_address)?,
            most_connections: sources.value(&table::SERVE_CONNECTIONS, values::count)? as usize,
            request_rate: sources.value(&table::SERVE_RATE, rates)?,
            report_rate: sources.value(&table::REPORT_RATE, rates)?,
            notifies_of_reports: sources.value(&table::SLACK_REPORTS, values::boolean)?,
        })
    }

    /// Where actions go unless a call names a destination.
    pub fn through(&self, has_ozone: bool) -> Through {
        let is_only_one = !has_ozone && (self.did.is_some() || self.key.is_some());
        self.act_through.unwrap_or(if is_only_one { Through::Labeler } else { Through::Ozone })
    }

    /// The error says which setting is missing.
    pub fn signer(&self) -> Result<Signer> {
        let did = self.did.clone().context("SKYWATCH_LABELER_DID is not set: give the DID of the labeler's account")?;
        Ok(Signer { did, key: self.signing_key()?.clone() })
    }

    /// Likewise.
    pub fn signing_key(&self) -> Result<&SigningKey> {
        self.key.as_ref().context("SKYWATCH_SIGNING_KEY is not set: put the private_key of skywatch_new_key() in .env")
    }
}
