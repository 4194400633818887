//! What this database holds of the accounts that rules ask about.

use crate::atproto::datetime::Time;
use crate::atproto::subject::author_of;
use crate::net::Profile;
use crate::rules::event::Event;
use crate::store::sql::{rows, texts};
use anyhow::Result;
use duckdb::Connection;
use std::collections::{BTreeMap, HashMap, HashSet};

/// A label or its negation. Ozone's takedowns and their reversals count as `!takedown` from no source.
struct Decision {
    src: String,
    val: String,
    neg: bool,
    at: Time,
    until: Option<Time>,
}

/// Which facts an event may see, of those that could have come after it.
#[derive(Clone, Copy)]
pub struct Visible {
    /// The labels that the AppView shows today.
    pub shown_labels: bool,
    /// Flags that were set at the event's time or later.
    pub later_flags: bool,
}

/// What the tables hold of some accounts.
#[derive(Default)]
pub struct StoredAccounts {
    profiles: HashMap<String, Profile>,
    decisions: HashMap<String, Vec<Decision>>,
    flags: HashMap<String, Vec<(String, Option<Time>)>>,
}

impl StoredAccounts {
    /// Reads the profiles, labels, takedowns and flags of these accounts.
    pub fn load(db: &Connection, dids: &HashSet<&str>) -> Result<Self> {
        let mut all = Self::default();
        let (names, dids) = (texts(dids.iter().flat_map(|did| [did.to_string(), format!("at://{did}")])), texts(dids));
        let sql = format!(
            "SELECT did, handle, display_name, description, avatar_cid IS NOT NULL FROM profiles WHERE did IN {dids}"
        );
        all.profiles.extend(rows(db, &sql, [], |row| {
            let (handle, display_name, description, has_avatar) = (row.get(1)?, row.get(2)?, row.get(3)?, row.get(4)?);
            Ok((row.get(0)?, Profile { handle, display_name, description, has_avatar, ..Profile::default() }))
        })?);
        let sql = format!(
            "SELECT uri, src, val, neg, cts, exp, id FROM accepted_labels
             WHERE uri IN {names} AND src NOT IN (FROM untrusted_labelers)
             UNION ALL SELECT subject, '', '!takedown', type <> 'modEventTakedown', created_at, NULL, id FROM ozone_events
             WHERE subject IN {dids} AND type IN ('modEventTakedown', 'modEventReverseTakedown')
             UNION ALL SELECT did, '', '!takedown', false, updated_at, NULL, 0 FROM accounts
             WHERE status IN ('takendown', 'suspended') AND updated_at IS NOT NULL AND did IN {dids}
             ORDER BY cts ASC, id ASC"
        );
        let decision = |row: &duckdb::Row| {
            Ok((
                row.get::<_, String>(0)?,
                Decision { src: row.get(1)?, val: row.get(2)?, neg: row.get(3)?, at: row.get(4)?, until: row.get(5)? },
            ))
        };
        for (subject, decision) in rows(db, &sql, [], decision)? {
            all.decisions.entry(author_of(&subject).to_owned()).or_default().push(decision);
        }
        let sql = format!("SELECT subject, flag, flagged_at FROM rule_flags WHERE subject IN {dids}");
        for (did, flag, at) in rows(db, &sql, [], |row| row.try_into())? {
            all.flags.entry(did).or_default().push((flag, at));
        }
        Ok(all)
    }

    /// The event's author, given what the AppView has `shown`. Only decisions from before the event count.
    pub fn account(&self, event: &Event, shown: Option<&Profile>, visible: Visible) -> Profile {
        let mut account = shown.or(self.profiles.get(&event.did)).cloned().unwrap_or_default();
        if !visible.shown_labels {
            account.labels.clear();
        }
        let earlier = self.decisions.get(&event.did).into_iter().flatten().filter(|decision| decision.at < event.time);
        let latest: BTreeMap<_, &Decision> =
            earlier.map(|decision| ((&decision.val, &decision.src), decision)).collect();
        for Decision { src, val, neg, until, .. } in latest.into_values() {
            let holds = !neg && until.is_none_or(|until| until > event.time);
            account.takendown |= holds && matches!(val.as_str(), "!takedown" | "!suspend");
            account.labels.extend((holds && !src.is_empty()).then(|| val.clone()));
            account.negated_labels.extend((*neg && !src.is_empty()).then(|| val.clone()));
        }
        let flags = self
            .flags
            .get(&event.did)
            .into_iter()
            .flatten()
            .filter(|(_, at)| visible.later_flags || *at < Some(event.time));
        account.flags.extend(flags.map(|(flag, _)| flag.clone()));
        for list in [&mut account.labels, &mut account.negated_labels, &mut account.flags] {
            list.sort_unstable();
            list.dedup();
        }
        account
    }
}
