//! `skywatch_load_rules(path)`

use super::Instance;
use super::rule_messages::Circumstances;
use crate::host::table_function::{Call, Row, TableFunction, Type};
use crate::rules::file::{Loaded, RulesFile};
use anyhow::{Context, Result};
use std::sync::Arc;

pub struct LoadRules;

/// Ends the transaction of a dry run with what it would have done.
#[derive(thiserror::Error)]
#[error("a dry run")]
struct Rehearsed(Vec<Loaded>);

impl std::fmt::Debug for Rehearsed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(self, f)
    }
}

impl TableFunction for LoadRules {
    type State = Instance;
    const NAME: &str = "skywatch_load_rules";
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] =
        &[("keep_others", Type::Boolean), ("dry_run", Type::Boolean), ("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] =
        &[("name", Type::Text), ("change", Type::Text), ("kind", Type::Text), ("message", Type::Text)];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        // For its refusal when external access is off.
        Instance::sources(call)?;
        let file = RulesFile::read(
            &call.file(call.positional_text("the path")?.context("the path is NULL; give a TOML file")?),
        )?;
        let (keeps_others, is_dry_run) = (call.flag("keep_others", false)?, call.is_dry_run()?);
        let loaded = instance.write(call, move |db, _| match file.load(db, keeps_others)? {
            loaded if is_dry_run => Err(Rehearsed(loaded).into()),
            loaded => Ok(loaded),
        });
        let circumstances = Circumstances::new(instance, call)?;
        let row = |Loaded { name, kind, change, mut warnings, rule }| {
            for (rule, asked) in rule.iter().flat_map(|rule| rule.actions.iter().map(move |asked| (rule, asked))) {
                let hindrance = circumstances.is_hindered(rule, asked).then(|| circumstances.outcome_of(rule, asked));
                let new = hindrance.into_iter().chain(circumstances.warnings(rule, asked));
                warnings.extend(Vec::from_iter(new.filter(|warning| !warnings.contains(warning))));
            }
            vec![
                name.into(),
                change.as_str().into(),
                kind.into(),
                (!warnings.is_empty()).then(|| warnings.join("; ")).into(),
            ]
        };
        Ok(loaded.or_else(|error| error.downcast().map(|Rehearsed(loaded)| loaded))?.into_iter().map(row).collect())
    }
}
