//! The jobs' figures in Prometheus's text format.

use crate::engine::{Job, SourceStatus, State};
use crate::locks::lock;
use crate::rules::Stats;
use std::collections::HashSet;
use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// A name, its help, and how to read it. A name that ends in `_total` is a counter.
type Metric<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

const OF_JOB: [Metric<(Arc<Job>, Option<i64>)>; 8] = [
    ("job_running", "Whether the job is running", |(job, _)| Some(f64::from(!job.has_ended()))),
    ("job_failed", "Whether a fault has ended the job", |(job, _)| Some(f64::from(job.failure().is_some()))),
    ("subjects_fetched_total", "Subjects fetched and stored", |(job, _)| {
        Some(job.subjects_fetched.load(Relaxed) as f64)
    }),
    ("blobs_fetched_total", "Blobs downloaded", |(job, _)| Some(job.blobs_fetched.load(Relaxed) as f64)),
    ("queue_length", "Fetches waiting in the database", |(_, queue)| queue.map(|length| length as f64)),
    ("pending_actions", "Actions waiting to be sent", |(job, _)| Some(job.pending_actions.load(Relaxed) as f64)),
    ("rate_limited_hosts", "Hosts whose rate limit holds fetches back", |(job, _)| Some(job.held_hosts().len() as f64)),
    ("writer_busy_seconds", "How long the present write has taken", |(job, _)| {
        Some(job.writer_busy_for().as_secs_f64())
    }),
];

const OF_SOURCE: [Metric<SourceStatus>; 6] = [
    ("source_connected", "Whether the source is connected", |source| {
        // Many listed labelers are dead, and each would raise an alert.
        let is_connected = matches!(source.state, State::Replaying | State::Live);
        (is_connected || !source.is_listed).then_some(f64::from(is_connected))
    }),
    ("received_total", "Labels or events received", |source| Some(source.received as f64)),
    ("stored_total", "Rows stored from them", |source| Some(source.stored as f64)),
    ("rejected_total", "Frames or items that could not be read", |source| Some(source.rejected as f64)),
    ("cursor", "The last sequence number stored", |source| source.cursor.map(|cursor| cursor as f64)),
    ("lag_seconds", "How far behind the present the source is", |source| source.lag().map(|lag| lag.as_secs_f64())),
];

const OF_RULE: [Metric<Stats>; 8] = [
    ("rule_events_total", "Events of the rule's kind", |stats| Some(stats.events)),
    ("rule_matches_total", "Events that it matched", |stats| Some(stats.matches)),
    ("rule_errors_total", "Events that it failed on", |stats| Some(stats.errors)),
    ("rule_missed_total", "Events that it was too slow for", |stats| Some(stats.missed)),
    ("rule_seconds_total", "Time that its queries took", |stats| Some(stats.seconds)),
    ("rule_labels_total", "Labels that it has given", |stats| Some(stats.labels)),
    ("rule_negated_total", "Those of its labels that were later negated", |stats| Some(stats.negated)),
    ("rule_paused", "Whether it has used up its quota for today", |stats| Some(f64::from(stats.is_paused))),
];

/// `queues` are the jobs' queue lengths, as far as they are known. `rules` go by their database's name.
pub fn render(jobs: &[Arc<Job>], queues: &[Option<i64>], rules: &[(String, Vec<Stats>)], is_healthy: bool) -> String {
    let (mut of_jobs, mut of_sources) = (Vec::new(), Vec::new());
    for (index, job) in jobs.iter().enumerate() {
        // Prometheus sets a label `job` itself.
        let labels = format!("job_name={},database={}", quoted(job.name.as_str()), quoted(&job.database.name));
        for source in lock(&job.sources).clone() {
            let source = lock(&source).clone();
            of_sources.push((format!("{{{labels},source={}}}", quoted(&source.source)), source));
        }
        of_jobs.push((format!("{{{labels}}}"), (Arc::clone(job), queues.get(index).copied().flatten())));
    }
    let mut text = String::new();
    let healthy: Metric<bool> = ("healthy", "What /healthz says", |is_healthy| Some(f64::from(*is_healthy)));
    write(&mut text, &healthy, &[(String::new(), is_healthy)]);
    OF_JOB.iter().for_each(|metric| write(&mut text, metric, &of_jobs));
    OF_SOURCE.iter().for_each(|metric| write(&mut text, metric, &of_sources));
    let mut of_rules = Vec::new();
    for (database, all) in rules {
        let labels = |stats: &Stats| format!("{{database={},rule={}}}", quoted(database), quoted(&stats.rule));
        of_rules.extend(all.iter().map(|stats| (labels(stats), stats.clone())));
    }
    OF_RULE.iter().for_each(|metric| write(&mut text, metric, &of_rules));
    text
}

fn write<T>(text: &mut String, (name, help, read): &Metric<T>, series: &[(String, T)]) {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    let _ = writeln!(text, "# HELP skywatch_{name} {help}.\n# TYPE skywatch_{name} {kind}");
    // Two calls of one function can run at once, and a series given twice would fail the whole scrape.
    let mut seen = HashSet::new();
    for (labels, of) in series.iter().filter(|(labels, _)| seen.insert(labels)) {
        let _ = read(of).map(|value| writeln!(text, "skywatch_{name}{labels} {value}"));
    }
}

fn quoted(value: &str) -> String {
    format!("\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}
