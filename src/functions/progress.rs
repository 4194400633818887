//! The line that a waiting call shows on a terminal.

use super::Instance;
use crate::atproto::datetime::Time;
use crate::engine::{Job, Name, State};
use crate::locks::lock;
use crate::monitor::Watched;
use crate::progress::Progress;
use std::collections::HashMap;
use std::io::{IsTerminal, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Also how long a call takes before it shows anything.
const REDRAW_EVERY: Duration = Duration::from_secs(1);
const ERASE_LINE: &str = "\r\x1b[K";

/// Erases itself when it is dropped.
pub struct ProgressLine {
    /// `None` if standard error is no terminal.
    next_draw: Option<Instant>,
    is_drawn: bool,
}

impl ProgressLine {
    pub fn new() -> Self {
        Self { next_draw: std::io::stderr().is_terminal().then(|| Instant::now() + REDRAW_EVERY), is_drawn: false }
    }

    pub fn update(&mut self, instance: &Instance, jobs: &[Arc<Job>]) {
        self.draw(|| describe(instance, jobs));
    }

    fn draw(&mut self, text: impl FnOnce() -> String) {
        if self.next_draw.is_some_and(|due| due <= Instant::now()) {
            let _ = write!(std::io::stderr(), "{ERASE_LINE}{}", text());
            (self.next_draw, self.is_drawn) = (Some(Instant::now() + REDRAW_EVERY), true);
        }
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        if self.is_drawn {
            let _ = std::io::stderr().write_all(ERASE_LINE.as_bytes());
        }
    }
}

/// Runs work that is no job, and meanwhile shows what it says of itself, at first `step`, and how long it has taken.
pub fn showing<T>(step: &str, work: impl FnOnce(&Progress) -> T) -> T {
    let (progress, mut line, started) = (&Progress::default(), ProgressLine::new(), Instant::now());
    progress.set(step);
    let (working, ended) = crossbeam_channel::bounded::<()>(0);
    std::thread::scope(|scope| {
        if line.next_draw.is_some() {
            scope.spawn(move || {
                while ended.recv_timeout(REDRAW_EVERY / 10).is_err_and(|why| why.is_timeout()) {
                    let step = progress.get().unwrap_or_else(|| step.to_owned());
                    line.draw(|| format!("{step}, {} s", started.elapsed().as_secs()));
                }
            });
        }
        let _working = working;
        work(progress)
    })
}

/// Short enough for 80 columns, since a line that wraps cannot be erased.
fn describe(instance: &Instance, jobs: &[Arc<Job>]) -> String {
    let running = || jobs.iter().filter(|job| !job.has_ended());
    let own_words = running().find_map(|job| Some((job.progress.get()?, job.started_at)));
    if let Some((words, started_at)) = own_words {
        return format!("{words}, {} s", Time::now().since(started_at).as_secs());
    }
    let sources: Vec<_> = running()
        .filter(|job| job.name != Name::Rules)
        .flat_map(|job| lock(&job.sources).clone())
        .map(|source| lock(&source).clone())
        .collect();
    let by_database: HashMap<_, _> = running().map(|job| (job.database.id, job)).collect();
    let left: i64 = by_database.values().filter_map(|job| instance.overview().queue_length(job)).sum();
    if sources.is_empty() {
        return format!("{left} fetches left");
    }
    let stored: u64 = sources.iter().map(|source| source.stored).sum();
    let rate: f64 = sources.iter().map(|source| source.received_per_second()).sum();
    let lag = match sources.iter().filter_map(|source| source.lag()).max().map(|lag| lag.as_secs()) {
        Some(0) => "caught up".into(),
        Some(seconds @ ..7200) => format!("{} min behind", seconds.div_ceil(60)),
        Some(seconds @ ..172_800) => format!("{} h behind", seconds / 3600),
        Some(seconds) => format!("{} days behind", seconds / 86_400),
        None if sources.iter().all(|source| source.state == State::Finishing) => "finishing".into(),
        None => "connecting".into(),
    };
    let (count, unit) = if running().all(|job| job.name == Name::Capture) {
        (stored, "labels")
    } else {
        (sources.iter().map(|source| source.received).sum(), "events")
    };
    format!("{count} {unit}, {rate:.0}/s, {lag}, {left} fetches left")
}
