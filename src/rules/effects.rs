//! Stores what the rules made of a batch: in the transaction that stores its cursor, so that it happens once.

use super::evaluator::Outcome;
use super::event::Event;
use super::new_actions;
use super::{stored_counts, totals, waiting};
use crate::atproto::datetime::Time;
use crate::store::Append;
use crate::store::sql::texts;
use anyhow::Result;
use duckdb::Connection;

/// A batch, and what the rules made of it.
#[derive(Default)]
pub struct Effects {
    pub events: Vec<Event>,
    pub outcome: Outcome,
}

/// Which further work a stored batch has left.
#[derive(Default, Clone, Copy)]
pub struct NewWork {
    pub actions: bool,
    pub waiting_events: bool,
    pub counts: bool,
}

impl Effects {
    /// Stores the counts, the errors, the actions and the events that wait.
    pub fn store(&self, db: &Connection) -> Result<NewWork> {
        let Outcome { counted, waiting, errors, totals, .. } = &self.outcome;
        stored_counts::save(db, &counted.counts, &self.events)?;
        stored_counts::save_cursors(db, &counted.cursors.0, counted.cursors.1)?;
        totals::add(db, totals)?;
        if !errors.is_empty() {
            db.execute_batch(&format!("DELETE FROM rule_errors WHERE rule IN {}", texts(errors.keys())))?;
            Append::new(&errors.iter().collect::<Vec<_>>())
                .column("rule", |(rule, _)| rule.as_str())
                .column("error", |(_, error)| error.as_str())
                .column("failed_at", |_| Time::now())
                .to(db, "rule_errors")?;
        }
        let waiting = waiting.iter().map(|(number, waiting)| (&self.events[*number], waiting)).collect();
        Ok(NewWork {
            actions: new_actions::store(db, &self.events, &self.outcome)?,
            waiting_events: waiting::add(db, waiting)?,
            counts: !counted.counts.new.changed.is_empty() || !counted.counts.new.in_windows.is_empty(),
        })
    }
}
