//! `skywatch_read_repo(source)`

use super::Instance;
use super::arguments::account;
use crate::atproto::json;
use crate::host::table_function::{Call, Rows, TableFunction, Type};
use crate::net::Urgency;
use crate::repo::{self, Entry};
use anyhow::{Context, Result, ensure};
use std::fs::File;
use std::sync::Arc;

pub struct ReadRepo;

impl TableFunction for ReadRepo {
    type State = Instance;
    const NAME: &str = "skywatch_read_repo";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] = &[("verify", Type::Boolean)];
    const COLUMNS: &[(&str, Type)] = &[
        ("uri", Type::Text),
        ("did", Type::Text),
        ("collection", Type::Text),
        ("rkey", Type::Text),
        ("cid", Type::Text),
        ("value", Type::Json),
    ];

    fn stream(instance: &Arc<Instance>, call: &Call) -> Result<Rows> {
        let source =
            call.positional_text("the source")?.context("the source is NULL; give a CAR file, a DID or a handle")?;
        let (settings, path) = (instance.settings(call)?, call.file(source));
        // A file's name can be a well-formed handle.
        let repository = match account(source).ok().filter(|_| !path.is_file() && !source.ends_with(".car")) {
            Some(actor) => {
                ensure!(call.flag("verify", true)?, "a download's signature is always checked; verify is for files");
                instance.with_net(&settings, async |net| {
                    repo::download(&net.pds, &net.directory.did_of_actor(&actor, Urgency::Now).await?).await
                })?
            }
            None => {
                let read = instance.with_net(&settings, async |net| {
                    let repository = repo::open(File::open(&path)?).await?;
                    if call.flag("verify", false)? {
                        repo::check_signature(&net.directory, &repository).await?;
                    }
                    Ok(repository)
                });
                read.with_context(|| format!("cannot read the file {}", path.display()))?
            }
        };
        let did = repository.did().clone();
        let row = move |entry: Entry| {
            let (uri, value) = (entry.uri(&did), json::from_cbor(&entry.cbor).ok());
            vec![
                uri.into(),
                did.as_str().into(),
                entry.collection.into(),
                entry.rkey.into(),
                entry.cid.to_string().into(),
                value.into(),
            ]
        };
        Ok(Box::new(repo::read_ahead(repository)?.map(move |entry| entry.map(&row))))
    }
}
