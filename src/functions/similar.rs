//! `skywatch_similar(hash)`

use super::Instance;
use crate::atproto::excerpt;
use crate::host::table_function::{Call, Row, TableFunction, Type};
use crate::store::similar::{self, HashKind, Match};
use anyhow::{Result, bail};
use std::sync::Arc;

pub struct Similar;

impl TableFunction for Similar {
    type State = Instance;
    const NAME: &str = "skywatch_similar";
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] = &[("max_distance", Type::Integer), ("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] = &[
        ("distance", Type::Integer),
        ("uri", Type::Text),
        ("did", Type::Text),
        ("blob_cid", Type::Text),
        ("labels", Type::TextList),
        ("account_labels", Type::TextList),
        ("phash", Type::Text),
        ("pdq", Type::Text),
        ("pdq_quality", Type::Integer),
        ("storage_path", Type::Text),
    ];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let Some(hash) = call.positional_text("the hash")?.map(str::trim) else {
            bail!("the hash is NULL; if it came from skywatch_phash or skywatch_pdq, the image could not be decoded");
        };
        let kind = match hash.len() {
            16 if is_hex(hash) => HashKind::Phash,
            // All zeros is the PDQ hash of a blank image. Any other has half of its bits set.
            64 if hash.contains('1') && hash.bytes().all(|digit| matches!(digit, b'0' | b'1')) => bail!(
                "64 characters of 0 and 1 are a pHash in binary, not a PDQ hash; give it in hex, which is '{:016x}', \
                 or convert it with hex(unbin(…))",
                u64::from_str_radix(hash, 2)?
            ),
            64 if is_hex(hash) => HashKind::Pdq,
            _ => bail!("{} is neither a pHash (16 hex digits) nor a PDQ hash (64)", excerpt(hash)),
        };
        let max_distance = call.integer("max_distance", 0)?.unwrap_or(kind.usual_distance());
        let matches = instance.with_snapshot(call, |db| similar::find(db, hash, kind, max_distance))?;
        let row = |found: Match| {
            let Match { distance, uri, did, blob_cid, labels, account_labels, phash, pdq, pdq_quality, storage_path } =
                found;
            let about: [_; 6] =
                [distance.into(), uri.into(), did.into(), blob_cid.into(), labels.into(), account_labels.into()];
            about.into_iter().chain([phash.into(), pdq.into(), pdq_quality.into(), storage_path.into()]).collect()
        };
        Ok(matches.into_iter().map(row).collect())
    }
}

fn is_hex(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_hexdigit())
}
