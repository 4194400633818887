//! Keeps a Parquet copy of the tables, a file for each table and day, for other processes to read.
//!
//! A manifest beside the files holds a digest of each one's rows, so a pass rewrites only what differs.

mod leftovers;
mod parts;

use super::Destination;
use super::export::holds_export;
use crate::engine::{Context, Health, State};
use crate::locks::lock;
use crate::media::storage::Storage;
use crate::net::Fault;
use crate::store::sql::value;
use anyhow::{Context as _, Result, bail, ensure};
use parts::{DIGEST_OF_NO_ROWS, Manifest, Part, stage};
use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

const LONGEST_LAST_PASS: Duration = Duration::from_secs(20);
const LONGEST_LAST_WAIT: Duration = Duration::from_secs(4);

pub struct Mirror {
    context: Arc<Context>,
    storage: Storage,
    /// `None` on S3.
    folder: Option<PathBuf>,
    /// Names this database's files.
    writer: String,
    manifest: Manifest,
}

impl Mirror {
    pub async fn open(context: &Arc<Context>, destination: &Destination) -> Result<Self> {
        let writer = context.store.read(|db| value(db, "SELECT min(id)::VARCHAR FROM skywatch_database", [])).await?;
        let storage = destination.open()?;
        let folder = if let Destination::Local(folder) = destination { Some(folder.clone()) } else { None };
        let mut mirror = Self { context: Arc::clone(context), storage, folder, writer, manifest: Manifest::new() };
        mirror.clear_staging();
        let loading =
            tokio::time::timeout(Duration::from_secs(60), mirror.load()).await.context("no answer in a minute");
        loading.flatten().with_context(|| format!("cannot write to {destination}"))?;
        Ok(mirror)
    }

    /// Trusts the manifest only for files that are there, and finds those that it does not know of.
    async fn load(&mut self) -> Result<()> {
        ensure!(
            !holds_export(&self.storage).await?,
            "it holds an export, whose next version would replace the mirror's posts; choose another path"
        );
        let saved = self.storage.get(&self.manifest_name()).await?;
        let saved: Manifest = saved.and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default();
        let own = format!("/{}.parquet", self.writer);
        let present: HashSet<String> = self.storage.list(usize::MAX).await?.into_iter().collect();
        let files = present.into_iter().filter(|file| file.ends_with(&own) || file.ends_with("/all.parquet"));
        // A shard that knows of no labeler yet must not empty the file that another has filled.
        let unknown = |file: &str| String::from(if file.ends_with(&own) { "" } else { DIGEST_OF_NO_ROWS });
        self.manifest =
            files.map(|file| (file.clone(), saved.get(&file).cloned().unwrap_or_else(|| unknown(&file)))).collect();
        self.save().await
    }

    /// Where a pass makes its folder, and how that folder's name starts. Spark reads every file that lies beside a
    /// table's, whatever its name ends in, so none may be written there.
    fn staging(&self) -> (PathBuf, String) {
        (self.folder.clone().unwrap_or_else(std::env::temp_dir), format!(".skywatch-{}-", self.writer))
    }

    /// What a killed pass has left may hold rows that are erased later.
    fn clear_staging(&self) {
        let (parent, prefix) = self.staging();
        for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
            if entry.file_name().to_string_lossy().starts_with(&prefix) {
                let _ = fs::remove_dir_all(entry.path());
            }
        }
        if let Some(folder) = &self.folder {
            leftovers::remove(folder);
        }
    }

    fn manifest_name(&self) -> String {
        format!("{}/{}.json", leftovers::MANIFESTS, self.writer)
    }

    async fn save(&self) -> Result<()> {
        self.storage.put(&self.manifest_name(), serde_json::to_vec(&self.manifest)?).await
    }

    /// Brings the mirror up to one moment of the database, and returns the files that it wrote.
    pub async fn publish(&mut self) -> Result<Vec<Part>> {
        let (parent, prefix) = self.staging();
        let staging = tempfile::Builder::new().prefix(&prefix).tempdir_in(parent)?;
        let (folder, writer, manifest) = (staging.path().to_owned(), self.writer.clone(), self.manifest.clone());
        let changed = self.context.store.read(move |db| stage(db, &folder, &writer, &manifest)).await?;
        if changed.is_empty() {
            return Ok(changed);
        }
        // After a crash, rows that are erased later must not make a new file pass for the old one.
        self.manifest.extend(changed.iter().map(|part| (part.file.clone(), String::new())));
        self.save().await?;
        for (index, part) in changed.iter().enumerate() {
            let staged = staging.path().join(index.to_string());
            match self.folder.as_ref().map(|folder| folder.join(&part.file)) {
                Some(target) => tokio::task::spawn_blocking(move || move_into_place(&staged, &target)).await??,
                None => self.storage.upload_file(&part.file, &staged).await?.finish().await?,
            }
            self.manifest.insert(part.file.clone(), part.digest.clone());
        }
        self.save().await?;
        Ok(changed)
    }

    /// Publishes until the job is stopped, and once more when the jobs that were stopped with it have ended.
    pub async fn keep(
        context: &Arc<Context>,
        destination: &Destination,
        every: Duration,
        others_have_ended: impl Fn() -> bool,
    ) -> Result<()> {
        let (job, source) = (&context.job, Health::new(destination.to_string(), &context.job));
        let may_be_down = matches!(destination, Destination::S3(..)) && job.retries_at_start.load(SeqCst);
        let mut mirror = loop {
            if may_be_down {
                job.mark_under_way();
            }
            match job.stop.run_until_cancelled(Self::open(context, destination)).await {
                None => return Ok(()),
                Some(Err(error)) if may_be_down => {
                    job.stop.run_until_cancelled(tokio::time::sleep(source.failed(Fault::from(error)))).await;
                }
                Some(opened) => break opened?,
            }
        };
        source.connected();
        job.mark_under_way();
        loop {
            let (is_last, stopped) = (job.stop.is_cancelled(), Instant::now());
            while is_last && !others_have_ended() && stopped.elapsed() < LONGEST_LAST_WAIT {
                tokio::time::sleep(crate::engine::POLL).await;
            }
            source.set_state(State::Replaying);
            let Some(outcome) = job.with_grace(LONGEST_LAST_PASS, mirror.publish()).await else {
                bail!("the last pass to {destination} took too long; the next call completes the mirror")
            };
            let wait = match outcome {
                Ok(written) => {
                    source.reset_backoff();
                    let mut status = lock(&source.status);
                    status.stored += written.iter().map(|part| part.rows as u64).sum::<u64>();
                    (status.state, status.last_error) = (State::Live, None);
                    every
                }
                Err(error) if is_last => return Err(error.context(format!("cannot write to {destination}"))),
                Err(error) => source.failed(Fault::from(error)).max(Duration::from_secs(1)),
            };
            if is_last {
                return Ok(());
            }
            job.stop.run_until_cancelled(tokio::time::sleep(wait)).await;
        }
    }
}

fn move_into_place(staged: &Path, target: &Path) -> std::io::Result<()> {
    let folder = target.parent().unwrap_or(target);
    fs::create_dir_all(folder)?;
    fs::File::open(staged)?.sync_all()?;
    fs::rename(staged, target)?;
    // After a power cut, the manifest must not vouch for the old file.
    fs::File::open(folder)?.sync_all()
}
