//! `skywatch_wait()`

use super::progress::ProgressLine;
use super::{Instance, status};
use crate::host::interrupt::Interrupt;
use crate::host::table_function::{Call, Row, TableFunction, Type};
use crate::job::{Job, POLL};
use anyhow::Result;
use std::sync::Arc;

pub struct Wait;

impl TableFunction for Wait {
    type State = Instance;
    const NAME: &str = "skywatch_wait";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[0];
    const NAMED: &[(&str, Type)] = &[];
    const COLUMNS: &[(&str, Type)] = status::COLUMNS;

    fn run(instance: &Arc<Instance>, _: &Call) -> Result<Vec<Row>> {
        Ok(for_jobs(instance, &instance.jobs.all()))
    }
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
