//! What makes an instance unhealthy. A source that is quiet or unreachable does not: a restart would not mend it.

use crate::engine::{Job, Jobs, Name};
use crate::rules::Stats;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

/// What the listener reports on.
pub trait Watched: Send + Sync + 'static {
    fn jobs(&self) -> &Jobs;
    fn queue_length(&self, job: &Job) -> Option<i64>;
    fn rule_stats(&self, job: &Job) -> Vec<Stats>;
    /// Those of the job's database, each with the job that brings its events.
    fn live_rules(&self, job: &Job) -> Vec<(String, Name)>;
}

/// All troubles, in words. It reads the databases.
pub fn troubles(watched: &dyn Watched, stuck_after: Duration) -> Vec<String> {
    let of_rules = services(watched.jobs()).into_iter().flat_map(|job| of_rules(watched, &job));
    of_jobs(watched.jobs(), stuck_after).into_iter().chain(of_rules).collect()
}

pub(super) fn of_jobs(jobs: &Jobs, stuck_after: Duration) -> Vec<String> {
    let trouble = |job: &Arc<Job>| match (job.failure(), job.writer_busy_for()) {
        // A call that could not start has told its caller so.
        (Some(failure), _) if job.is_under_way() => Some(format!("the job {} has failed: {failure}", job.name)),
        (_, busy) if busy > stuck_after => {
            Some(format!("the writer of {} has been stuck for {} s", job.database.name, busy.as_secs()))
        }
        _ => None,
    };
    let missing = jobs.missing().into_iter();
    let missing = missing.map(|name| format!("the job {name} is not running; skywatch_run() starts it again"));
    jobs.all().iter().filter_map(trouble).chain(missing).collect()
}

/// A job of each database that has one running in the background.
pub(super) fn services(jobs: &Jobs) -> Vec<Arc<Job>> {
    let running = jobs.all().into_iter().filter(|job| job.in_background && !job.has_ended());
    HashMap::<_, _>::from_iter(running.map(|job| (job.database.id, job))).into_values().collect()
}

/// The live rules of the job's database that nothing feeds.
pub(super) fn of_rules(watched: &dyn Watched, job: &Job) -> Vec<String> {
    let (all, mut unfed) = (watched.jobs().all(), watched.live_rules(job));
    let runs =
        |name| all.iter().any(|other| (other.name, other.database.id) == (name, job.database.id) && !other.has_ended());
    unfed.retain(|(_, feeder)| !runs(*feeder));
    unfed.sort_by_key(|(_, feeder)| feeder.as_str());
    let describe = |rules: &[(String, Name)]| {
        let ((first, feeder), more) = (&rules[0], rules.len() - 1);
        let others = if more == 0 { String::new() } else { format!(" and {more} more") };
        format!("nothing feeds the live rule {first}{others}, since the job {feeder} is not running")
    };
    unfed.chunk_by(|left, right| left.1 == right.1).map(describe).collect()
}
