//! Downloads a repository, and checks that it is whole and signed.

use super::Repository;
use crate::atproto::syntax::Did;
use crate::net::{Directory, Pds, Urgency};
use anyhow::{Context, Result, ensure};
use tokio::io::AsyncWriteExt;

const MAX_DOWNLOAD_BYTES: usize = 8 << 30;

/// Checking a large one takes seconds, and stops when this is dropped.
pub async fn open(file: std::fs::File) -> Result<Repository> {
    let stop = tokio_util::sync::CancellationToken::new();
    let _on_drop = stop.clone().drop_guard();
    tokio::task::spawn_blocking(move || Repository::open(file, &stop)).await?
}

/// Into a temporary file that has no name, since its blocks can come in any order.
pub async fn download(pds: &Pds, did: &Did) -> Result<Repository> {
    let fetch = async {
        let mut answer = pds.repository(did).await?;
        let (mut file, mut size) =
            (tokio::io::BufWriter::with_capacity(1 << 20, tokio::fs::File::from_std(tempfile::tempfile()?)), 0);
        while let Some(chunk) = answer.chunk().await? {
            size += chunk.len();
            ensure!(size <= MAX_DOWNLOAD_BYTES, "it is over the limit of {MAX_DOWNLOAD_BYTES} bytes");
            file.write_all(&chunk).await?;
        }
        file.flush().await?;
        let repository = open(file.into_inner().into_std().await).await?;
        ensure!(repository.did() == did, "the PDS sent that of {}", repository.did());
        check_signature(&pds.directory, &repository).await?;
        Ok(repository)
    };
    fetch.await.with_context(|| format!("cannot read the repository of {did}"))
}

pub async fn check_signature(directory: &Directory, repository: &Repository) -> Result<()> {
    let (did, commit) = (repository.did(), &repository.commit);
    let document =
        directory.resolve(did, Urgency::Now).await.with_context(|| format!("cannot get the key of {did}"))?;
    ensure!(
        document.repo_key()?.verifies(&commit.signed, &commit.sig),
        "the commit's signature does not match the present key of {did}: it is forged, or the key has changed since"
    );
    Ok(())
}
