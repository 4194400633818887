//! `skywatch_add_rule(name)`

use super::Instance;
use crate::actions::{Action, refusal};
use crate::config::Through;
use crate::host::table_function::{Call, Row, TableFunction, Type};
use crate::net::ozone::NOT_CONFIGURED;
use crate::rules::{Rule, save_rule};
use anyhow::{Context, Result};
use std::sync::Arc;

pub struct AddRule;

impl TableFunction for AddRule {
    type State = Instance;
    const NAME: &str = "skywatch_add_rule";
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] = &[
        ("kind", Type::Text),
        ("condition", Type::Sql),
        ("action", Type::Text),
        ("value", Type::Any),
        ("target", Type::Text),
        ("mode", Type::Text),
        ("comment", Type::Text),
        ("notify", Type::Boolean),
        ("database", Type::Text),
    ];
    const COLUMNS: &[(&str, Type)] = &[
        ("name", Type::Text),
        ("kind", Type::Text),
        ("action", Type::Text),
        ("value", Type::Text),
        ("target", Type::Text),
        ("mode", Type::Text),
        ("message", Type::Text),
    ];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let rule = Rule::read(call.positional_text("the name")?.unwrap_or_default(), call.texts(Rule::FIELDS)?)?;
        let saved = rule.clone();
        instance.write(call, move |db, _| save_rule(db, &saved))?;
        let Rule { name, kind, action, value, target, mode, .. } = rule;
        let destination = instance.settings(call).and_then(|settings| {
            let ozone = instance.network.for_runtime().clients(&settings.net, &[])?.ozone;
            Ok(match (settings.labeler.through(ozone.is_some()), refusal(action, value.as_deref())) {
                (Through::Ozone, _) => format!("go to the Ozone {}", ozone.context(NOT_CONFIGURED)?),
                (Through::Labeler, Some(why)) => format!("will fail, since {why}"),
                (Through::Labeler, None) => format!("go to the labeler {}", settings.labeler.signer()?.did),
            })
        });
        let mut message: String = match (mode.as_str(), destination) {
            ("shadow", _) => "it only writes to rule_actions".into(),
            _ if action == Action::Flag => "its flags go to rule_flags".into(),
            (_, Ok(words)) => format!("its actions {words}"),
            (_, Err(why)) => format!("its actions will stay pending, since {why}"),
        };
        if value.is_some() && matches!(action, Action::Escalate | Action::Acknowledge | Action::Takedown) {
            message += "; its value is not sent, and only names the label that a backtest scores against";
        }
        Ok(vec![vec![
            name.into(),
            kind.as_str().into(),
            action.as_str().into(),
            value.into(),
            target.as_str().into(),
            mode.as_str().into(),
            message.into(),
        ]])
    }
}
