//! Millions of synthetic posts and their authors, worked out from their numbers instead of being stored.

use crate::data::{iso, noise};
use crate::keys::Key;
use crate::labeler::{Entry, labels_frame};
use crate::world::{Account, Record, Version};
use rayon::prelude::*;
use serde_json::{Value, json};

const VALUES: [&str; 8] = ["spam", "spam", "spam", "rude", "porn", "scam", "impersonation", "intolerant"];
const YEAR_2025: i64 = 1_735_689_600_000;
const BASE_32: &[u8] = b"234567abcdefghijklmnopqrstuvwxyz";

#[derive(Default, Clone)]
pub struct Bulk {
    pub authors: u64,
    /// The authors are spread over these PDSes.
    pub hosts: Vec<String>,
    /// The AppView leaves out every so-manieth post. 0 for none.
    pub hidden_one_in: u64,
}

/// A number behind noise, so that names compress no better than real ones.
fn name(number: u64, length: usize) -> String {
    let digits = (0..6).rev().map(|place| char::from(BASE_32[(number >> (5 * place)) as usize % 32]));
    noise(&number.to_string(), length - 6).chars().chain(digits).collect()
}

fn number(text: &str) -> Option<u64> {
    let mut digits =
        text.get(text.len().checked_sub(6)?..)?.bytes().map(|byte| BASE_32.iter().position(|digit| *digit == byte));
    digits
        .try_fold(0, |number, digit| Some(number * 32 + digit? as u64))
        .filter(|number| text.len() <= 24 && name(*number, text.len()) == text)
}

fn post_uri(bulk: &Bulk, post: u64) -> String {
    format!(
        "at://did:plc:{}/app.bsky.feed.post/{}",
        name(post.wrapping_mul(2_654_435_761) % bulk.authors, 24),
        name(post, 13)
    )
}

fn time_of(post: u64) -> String {
    iso(chrono::DateTime::from_timestamp_millis(YEAR_2025 + post as i64 * 731).unwrap())
}

fn post_value(post: u64) -> Value {
    let words = noise(&format!("text{post}"), 50).replace(['a', 'e', '2', '3', '4'], " ");
    json!({ "$type": "app.bsky.feed.post", "text": format!("Synthetic post {post}: {words}"), "langs": ["en"], "createdAt": time_of(post) })
}

pub fn account(bulk: &Bulk, did: &str) -> Option<Account> {
    let author = number(did.strip_prefix("did:plc:")?).filter(|author| *author < bulk.authors)?;
    Some(Account {
        handle: format!("bulk{author}.test"),
        pds: bulk.hosts[author as usize % bulk.hosts.len()].clone(),
        ..Account::default()
    })
}

pub fn record(bulk: &Bulk, uri: &str) -> Option<Record> {
    let post = number(uri.rsplit('/').next()?).filter(|post| bulk.authors > 0 && post_uri(bulk, *post) == uri)?;
    let current = Version::new(post_value(post));
    Some(Record { on_appview: (post.checked_rem(bulk.hidden_one_in) != Some(0)).then(|| current.clone()), current })
}

/// A frame for each of `count` posts from the number `first`, with one label on it.
pub fn entries(bulk: &Bulk, src: &str, key: &Key, first_seq: i64, script: &Value) -> Vec<Entry> {
    let (first, count) = (script["first"].as_u64().unwrap_or(0), script["count"].as_u64().unwrap());
    let entry = |index: u64| {
        let (post, seq) = (first + index, first_seq + index as i64);
        let cts = if script["fresh"] == true { iso(chrono::Utc::now()) } else { time_of(post + 100) };
        let (uri, cid) = (post_uri(bulk, post), crate::data::record_cid(&post_value(post)));
        let val = VALUES[(post.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 61) as usize];
        let label = json!({ "ver": 1, "src": src, "uri": uri, "cid": cid, "val": val, "cts": cts, "signature": script["signature"] });
        Entry::new(seq, labels_frame(seq, &[label], key))
    };
    (0..count).into_par_iter().map(entry).collect()
}
