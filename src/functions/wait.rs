//! `skywatch_wait([job])`

use super::progress::ProgressLine;
use super::{Instance, status};
use crate::atproto::excerpt;
use crate::engine::{Job, Name, POLL};
use crate::host::interrupt::Interrupt;
use crate::host::table_function::{Call, Row, TableFunction, Type};
use anyhow::{Context, Result};
use std::sync::Arc;

pub struct Wait;

impl TableFunction for Wait {
    type State = Instance;
    const NAME: &str = "skywatch_wait";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[0, 1];
    const NAMED: &[(&str, Type)] = &[("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] = status::COLUMNS;

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        Ok(for_jobs(instance, &named_jobs(instance, call)?))
    }
}

/// All jobs, or those of the name and database that the call gives.
pub fn named_jobs(instance: &Instance, call: &Call) -> Result<Vec<Arc<Job>>> {
    let parse = |text: &str| {
        let word = text.trim().to_ascii_lowercase();
        let found = Name::parse(word.trim_start_matches("skywatch_")).ok();
        found.with_context(|| format!("there is no job {}; the jobs are {}", excerpt(text), Name::WORDS.join(", ")))
    };
    let name = call.optional_positional("the job")?.map(parse).transpose()?;
    let database = call.text("database")?.map(|_| instance.database(call)).transpose()?;
    let mut jobs = instance.jobs.all();
    jobs.retain(|job| {
        name.is_none_or(|name| name == job.name)
            && database.as_ref().is_none_or(|database| database.name == job.database.name)
    });
    Ok(jobs)
}

/// Ctrl-C ends the waiting, not the jobs.
pub fn for_jobs(instance: &Instance, jobs: &[Arc<Job>]) -> Vec<Row> {
    let (interrupt, mut progress) = (Interrupt::listen(), ProgressLine::new());
    while !jobs.iter().all(|job| job.has_ended()) && !interrupt.has_come() {
        progress.update(instance, jobs);
        std::thread::sleep(POLL * 2);
    }
    status::rows(instance, jobs)
}
