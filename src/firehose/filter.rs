//! Narrows a watch to some collections and accounts.

use crate::atproto::repo_event::{Change, RepoEvent};
use crate::atproto::subject::PROFILE;
use crate::atproto::syntax::Did;
use std::collections::{BTreeSet, HashSet};

/// Jetstream refuses more.
const MOST_COLLECTIONS: usize = 100;

/// An empty list lets everything through.
#[derive(Default)]
pub struct Filter {
    /// Names, or prefixes that end in `.*`.
    pub collections: Vec<String>,
    pub accounts: HashSet<Did>,
}

impl Filter {
    fn takes(&self, collection: &str) -> bool {
        let matches = |pattern: &String| match pattern.strip_suffix('*') {
            Some(prefix) => collection.starts_with(prefix),
            None => pattern == collection,
        };
        self.collections.is_empty() || self.collections.iter().any(matches)
    }

    /// A commit stays even with no operation left, since its revision shows gaps.
    pub fn apply(&self, events: &mut Vec<RepoEvent>) {
        events.retain_mut(|event| {
            if let Change::Commit(ops) = &mut event.change {
                ops.retain(|op| self.takes(&op.collection));
            }
            self.accounts.is_empty() || self.accounts.contains(&event.did)
        });
    }

    /// What to ask Jetstream for, which takes an empty list for all. `needed` is `None` if all are.
    pub fn collections_to_ask(&self, needed: Option<BTreeSet<String>>) -> Vec<String> {
        let narrowed = needed.map(|needed| Vec::from_iter(needed.into_iter().filter(|name| self.takes(name))));
        let asked = match narrowed {
            Some(names) if !names.is_empty() && names.len() <= MOST_COLLECTIONS => names,
            // There is no way to ask for none, and profiles are few.
            Some(names) if names.is_empty() && self.collections.is_empty() => vec![PROFILE.to_owned()],
            _ => self.collections.clone(),
        };
        if asked.len() > MOST_COLLECTIONS { Vec::new() } else { asked }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn asked(given: &[&str], needed: Option<&[&str]>) -> Vec<String> {
        let filter = Filter { collections: given.iter().map(|name| name.to_string()).collect(), ..Filter::default() };
        filter.collections_to_ask(needed.map(|names| names.iter().map(|name| name.to_string()).collect()))
    }

    #[test]
    fn it_asks_for_what_is_both_needed_and_let_through() {
        assert!(asked(&[], None).is_empty());
        assert_eq!(asked(&[], Some(&[])), [PROFILE]);
        assert_eq!(asked(&["a.b.*"], None), ["a.b.*"]);
        assert_eq!(asked(&["a.b.*", "x.y.z"], Some(&["a.b.c", "a.bc.d", "x.y.z", "x.y.zz"])), ["a.b.c", "x.y.z"]);
    }
}
