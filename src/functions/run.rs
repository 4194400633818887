//! `skywatch_run()`

use super::progress::ProgressLine;
use super::running::RETRIES_AT_START;
use super::{Instance, capture, ozone_sync, publish, serve, status, sync_list, watch};
use crate::config::Settings;
use crate::engine::{Ends, Job, Name, POLL, stop_all};
use crate::host::interrupt::Interrupt;
use crate::host::table_function::{Call, Row, TableFunction, Type};
use crate::locks::lock;
use crate::rules;
use anyhow::{Context, Result, bail, ensure};
use std::sync::Arc;
use std::time::Instant;

pub struct Run;

impl TableFunction for Run {
    type State = Instance;
    const NAME: &str = "skywatch_run";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[0];
    const NAMED: &[(&str, Type)] =
        &[("until_idle", Type::Interval), ("duration", Type::Interval), ("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] = status::COLUMNS;

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let (settings, ends) = (instance.settings(call)?, call.ends(&*instance.pool.lease()?)?);
        let (names, database) = (named_jobs(&settings), instance.database(call)?);
        ensure!(
            names.iter().any(|name| *name != Name::Rules),
            "there is no job to run: WSS_URL is not set, nor is SKYWATCH_WATCH_URL, SKYWATCH_OZONE_SYNC, \
             SKYWATCH_LISTS, SKYWATCH_SERVE_ADDRESS or SKYWATCH_PUBLISH_PATH; set one in .env or the environment"
        );
        instance.write(call, |_, _| Ok(()))?;
        let listed = || {
            let mut jobs = instance.jobs.all();
            jobs.retain(|job| job.database.id == database.id && names.contains(&job.name));
            jobs
        };
        let running = Vec::from_iter(listed().into_iter().filter(|job| !job.has_ended()).map(|job| job.name));
        let mut run = Started { instance, jobs: Vec::new(), interrupt: Interrupt::listen(), since: Instant::now() };
        let outcome = run.start(call, &settings, names.iter().copied().filter(|name| !running.contains(name)));
        if outcome.is_ok() && ends.any() {
            run.wait_for_end(ends);
        }
        if outcome.is_err() || ends.any() || run.interrupt.has_come() {
            stop_all(&run.jobs);
            while !run.jobs.iter().all(|job| job.has_ended()) {
                std::thread::sleep(POLL);
            }
        } else {
            instance.jobs.require(&database, &names);
        }
        outcome.and_then(|()| run.check())?;
        let rows = status::rows(instance, &listed());
        // The lists are yet to follow the last labels. After a `duration`, those may be from halfway through a replay.
        let has_caught_up = ends.until_idle.is_some() && ends.duration.is_none() && !run.interrupt.has_come();
        if has_caught_up && run.jobs.iter().any(|job| job.name == Name::SyncList) {
            sync_list::finish(instance, call)?;
        }
        Ok(rows)
    }
}

/// In the order of starting.
fn named_jobs(settings: &Settings) -> Vec<Name> {
    let all = [
        (Name::Rules, settings.service.rules_path.is_some()),
        (Name::Serve, settings.labeler.serve_address.is_some()),
        (Name::Capture, !settings.labelers.is_empty()),
        (Name::Watch, settings.service.watch_url.is_some()),
        (Name::OzoneSync, settings.service.syncs_ozone),
        (Name::SyncList, !settings.lists.kept.is_empty()),
        (Name::Publish, settings.publish_path.is_some()),
    ];
    all.into_iter().filter(|(_, is_named)| *is_named).map(|(name, _)| name).collect()
}

/// The jobs that one call has started.
struct Started<'a> {
    instance: &'a Arc<Instance>,
    jobs: Vec<Arc<Job>>,
    interrupt: Interrupt,
    since: Instant,
}

impl Started<'_> {
    /// Returns once all are under way, so that a slow source holds up no other job.
    fn start(&mut self, call: &Call, settings: &Settings, names: impl Iterator<Item = Name>) -> Result<()> {
        for name in names {
            self.jobs.push(start(self.instance, call, settings, name).with_context(|| format!("cannot start {name}"))?);
            // The first events must meet the file's rules, and not those of the last run.
            if name == Name::Rules {
                self.wait_until(|job| job.is_under_way());
                self.check()?;
            }
            if self.interrupt.has_come() {
                return Ok(());
            }
        }
        self.wait_until(|job| job.is_under_way());
        self.check()?;
        let doers = self.jobs.iter().filter(|job| !matches!(job.name, Name::Rules | Name::Publish | Name::SyncList));
        let sources = doers.flat_map(|job| lock(&job.sources).clone()).map(|source| lock(&source).clone());
        let faults: Option<Vec<String>> = sources
            .map(|source| Some(format!("{}: {}", source.source, source.last_error.filter(|_| source.is_misnamed)?)))
            .collect();
        match faults.filter(|faults| !faults.is_empty()) {
            Some(faults) => bail!("cannot reach {}", faults.join("; nor ")),
            None => Ok(()),
        }
    }

    /// Only the jobs that follow a source can fall idle. The others last as long as those do.
    fn wait_for_end(&self, ends: Ends) {
        let follows = |job: &Job| matches!(job.name, Name::Capture | Name::Watch | Name::OzoneSync);
        if self.jobs.iter().any(|job| follows(job)) {
            self.wait_until(|job| !follows(job));
        } else {
            let span = ends.until_idle.into_iter().chain(ends.duration).min().unwrap_or_default();
            self.wait_until(|_| self.since.elapsed() >= span);
        }
    }

    /// Until each job has ended or meets the condition, one fails, or Ctrl-C comes.
    fn wait_until(&self, condition: impl Fn(&Job) -> bool) {
        let mut progress = ProgressLine::new();
        while !self.jobs.iter().all(|job| job.has_ended() || condition(job))
            && self.check().is_ok()
            && !self.interrupt.has_come()
        {
            progress.update(self.instance, &self.jobs);
            std::thread::sleep(POLL);
        }
    }

    fn check(&self) -> Result<()> {
        let failure = self.jobs.iter().find_map(|job| Some((job.name, job.failure()?)));
        failure.map_or(Ok(()), |(name, why)| bail!("the job {name} failed: {why}"))
    }
}

/// Makes the call that a user would have made for that job.
fn start(instance: &Arc<Instance>, call: &Call, settings: &Settings, name: Name) -> Result<Arc<Job>> {
    let (service, mut own) = (&settings.service, call.with(RETRIES_AT_START, Some("true")));
    match name {
        Name::Capture => capture::start(instance, &own),
        Name::OzoneSync => ozone_sync::start(instance, &own),
        Name::Publish => publish::start(instance, &own),
        Name::SyncList => sync_list::start(instance, &own, settings),
        // It must outlast the jobs whose rules issue labels.
        Name::Serve => serve::start(instance, &own.with("until_idle", None).with("duration", None)),
        Name::Watch => {
            let remember = service.watch_remember.map(|span| span.to_string());
            own = own.with("sample", Some(&service.watch_sample.to_string())).with("remember", remember.as_deref());
            let url = service.watch_url.as_deref().unwrap_or_default();
            watch::start(instance, &own, watch::parse_url(url).context("SKYWATCH_WATCH_URL")?)
        }
        _ => {
            let path = call.file(service.rules_path.as_deref().unwrap_or_default());
            let (path, context) = (std::path::absolute(path)?, instance.context(name, &own, settings, &[], true)?);
            instance.jobs.start(context, move |context| rules::keep_loaded(context, path))
        }
    }
}
