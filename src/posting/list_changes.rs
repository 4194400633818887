//! The writes that make a list's items equal to a set of accounts.

use super::budget::{CREATE_POINTS, DELETE_POINTS};
use crate::atproto::datetime::Time;
use crate::atproto::{fingerprint, tid};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet, HashSet};

pub const LIST_ITEM: &str = "app.bsky.graph.listitem";
/// A small list loses most of its members in the ordinary course of things.
const FEWEST_DRASTIC_REMOVALS: usize = 5;

#[derive(Debug, PartialEq, Eq)]
pub enum Change {
    /// The item with this record key.
    Remove(String),
    /// The account with this DID.
    Add(String),
}

impl Change {
    pub fn is_addition(&self) -> bool {
        matches!(self, Self::Add(_))
    }

    pub fn points(&self) -> i64 {
        if self.is_addition() { CREATE_POINTS } else { DELETE_POINTS }
    }

    /// As `applyWrites` takes it.
    pub fn to_write(&self, list: &str) -> Value {
        match self {
            Self::Remove(rkey) => {
                json!({ "$type": "com.atproto.repo.applyWrites#delete", "collection": LIST_ITEM, "rkey": rkey })
            }
            Self::Add(did) => {
                // With one key for each member, a batch that arrives late or twice cannot double anyone.
                let rkey = tid::of_hash(fingerprint(&[list.as_bytes(), did.as_bytes()]));
                let item =
                    json!({ "$type": LIST_ITEM, "subject": did, "list": list, "createdAt": Time::now().to_string() });
                json!({ "$type": "com.atproto.repo.applyWrites#create", "collection": LIST_ITEM, "rkey": rkey, "value": item })
            }
        }
    }
}

/// `items` has the subject of each record key. Removals come first, since a wrong member is worse than a missing one.
pub fn changes(items: &BTreeMap<String, String>, wanted: &BTreeSet<String>) -> Vec<Change> {
    let (mut kept, mut changes) = (HashSet::new(), Vec::new());
    for (rkey, did) in items {
        if !wanted.contains(did) || !kept.insert(did) {
            changes.push(Change::Remove(rkey.clone()));
        }
    }
    changes.extend(wanted.iter().filter(|did| !kept.contains(did)).cloned().map(Change::Add));
    changes
}

/// Whether that many of a list's members leaving looks like a slip.
pub fn is_drastic(leaving: usize, members: usize) -> bool {
    leaving >= FEWEST_DRASTIC_REMOVALS && leaving * 2 > members
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubles_and_every_copy_of_a_leaver_go_before_anyone_joins() {
        let items = [("1", "stays"), ("2", "leaves"), ("3", "stays"), ("4", "leaves")];
        let items = BTreeMap::from(items.map(|(rkey, did)| (rkey.to_owned(), did.to_owned())));

        let found = changes(&items, &BTreeSet::from(["joins", "stays"].map(str::to_owned)));

        assert_eq!(found[..3], ["2", "3", "4"].map(|rkey| Change::Remove(rkey.into())));
        assert_eq!(found[3..], [Change::Add("joins".into())]);
    }

    #[test]
    fn a_member_has_one_key_in_each_list() {
        let key = |list: &str| Change::Add("did:plc:a".into()).to_write(list)["rkey"].clone();

        assert!(key("one") == key("one") && key("one") != key("another"));
    }

    #[test]
    fn only_losing_most_of_a_list_of_some_size_is_drastic() {
        assert!(is_drastic(5, 5) && is_drastic(51, 100));
        assert!(!is_drastic(4, 4) && !is_drastic(50, 100));
    }
}
