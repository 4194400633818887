//! `skywatch_add_counter(name)`

use super::Instance;
use crate::host::table_function::{Call, Row, TableFunction, Type};
use crate::rules::{Counter, save_counter};
use anyhow::Result;
use std::sync::Arc;

pub struct AddCounter;

impl TableFunction for AddCounter {
    type State = Instance;
    const NAME: &str = "skywatch_add_counter";
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] = &[
        ("kind", Type::Text),
        ("key", Type::Sql),
        ("condition", Type::Sql),
        ("count_distinct", Type::Sql),
        ("over_last", Type::Interval),
        ("database", Type::Text),
    ];
    const COLUMNS: &[(&str, Type)] =
        &[("name", Type::Text), ("kind", Type::Text), ("key", Type::Text), ("message", Type::Text)];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let counter =
            Counter::read(call.positional_text("the name")?.unwrap_or_default(), &call.fields(&Counter::FIELDS)?)?;
        let Counter { name, kind, key, over_last, .. } = counter.clone();
        instance.write(call, move |db, _| save_counter(db, &counter))?;
        let message = format!(
            "a condition reads it as counters.{name}{}.hour, .day or .total",
            over_last.map_or("", |_| ".recent, ")
        );
        Ok(vec![vec![name.into(), kind.as_str().into(), key.into(), message.into()]])
    }
}
