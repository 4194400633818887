//! What a user is told of a rule that has been saved: where its actions go, and what would keep them from working.

use super::Instance;
use crate::actions::{Action, OwnDeclaration, refusal};
use crate::atproto::declaration::Declaration;
use crate::config::{Settings, Through};
use crate::engine::Name;
use crate::host::table_function::Call;
use crate::net::ozone::NOT_CONFIGURED;
use crate::rules::{Mode, Rule, RuleAction};
use anyhow::{Context, Result};
use std::cell::OnceCell;
use std::sync::Arc;

pub struct Circumstances<'a> {
    instance: &'a Instance,
    /// The destination with its name, or why there is none.
    destination: Result<(Through, String, Settings)>,
    running: Vec<Name>,
    is_ocr_off: bool,
    declaration: OnceCell<Option<Arc<Declaration>>>,
}

fn mentions(rule: &Rule, column: &str) -> bool {
    let is_break = |character: char| !character.is_alphanumeric() && character != '_';
    let has_it = |sql: &str| sql.split(is_break).any(|word| word.eq_ignore_ascii_case(column));
    has_it(&rule.condition) || rule.explanation.as_deref().is_some_and(has_it)
}

impl<'a> Circumstances<'a> {
    pub fn new(instance: &'a Instance, call: &Call) -> Result<Self> {
        let settings = instance.settings(call);
        let is_ocr_off = settings.as_ref().is_ok_and(|settings| settings.rules.ocr.is_none());
        let destination = settings.and_then(|settings| {
            let ozone = instance.network.for_runtime().clients(&settings.net, &[])?.ozone;
            let through = settings.labeler.through(ozone.is_some());
            let name = match through {
                Through::Ozone => format!("the Ozone {}", ozone.context(NOT_CONFIGURED)?),
                Through::Labeler => format!("the labeler {}", settings.labeler.signer()?.did),
            };
            Ok((through, name, settings))
        });
        let (database, jobs) = (instance.database(call)?, instance.jobs.all());
        let running = jobs.iter().filter(|job| job.database.id == database.id && !job.has_ended()).map(|job| job.name);
        Ok(Self { instance, destination, running: running.collect(), is_ocr_off, declaration: OnceCell::new() })
    }

    fn refusal(&self, asked: &RuleAction) -> Option<String> {
        matches!(self.destination, Ok((Through::Labeler, ..)))
            .then(|| refusal(asked.action, asked.value.as_deref()))
            .flatten()
    }

    pub fn outcome_of(&self, rule: &Rule, asked: &RuleAction) -> String {
        match (rule.mode, &self.destination, self.refusal(asked)) {
            (Mode::Off, ..) => "it does not run".into(),
            (Mode::Shadow, ..) => "it only writes to rule_actions".into(),
            _ if asked.action == Action::Flag => "its flags go to rule_flags".into(),
            (.., Some(why)) => format!("its actions will fail, since {why}"),
            (_, Ok((_, name, _)), _) => format!("its actions go to {name}"),
            (_, Err(why), _) => format!("its actions will stay pending, since {why}"),
        }
    }

    /// Whether one of the actions is bound to stay pending or to fail.
    pub fn is_hindered(&self, rule: &Rule, asked: &RuleAction) -> bool {
        rule.mode == Mode::Live
            && asked.action != Action::Flag
            && (self.destination.is_err() || self.refusal(asked).is_some())
    }

    pub fn warnings(&self, rule: &Rule, asked: &RuleAction) -> Vec<String> {
        let mut warnings = Vec::new();
        match (asked.action, &asked.value) {
            (Action::Escalate | Action::Acknowledge | Action::Takedown, Some(_)) => {
                warnings.push("its value is not sent, and only names the label that a backtest scores against".into());
            }
            (Action::Label, Some(value))
                if rule.mode != Mode::Off && self.declaration().is_some_and(|all| !all.shows(value)) =>
            {
                warnings.push(format!("the value {value} is not declared by your labeler, so apps do not show it"));
            }
            _ => {}
        }
        if self.is_ocr_off && rule.mode != Mode::Off && mentions(rule, "image_text") {
            warnings.push("SKYWATCH_OCR is off, so image_text is NULL unless the text is stored already".into());
        }
        if rule.mode == Mode::Live && !self.running.contains(&rule.kind.job()) {
            warnings.push(format!("no running job feeds it; start skywatch_{}", rule.kind.job()));
        }
        warnings
    }

    /// `None` if it cannot be found out.
    fn declaration(&self) -> Option<&Declaration> {
        let fetch = || {
            let (through, _, settings) = self.destination.as_ref().ok()?;
            let did = match through {
                Through::Labeler => settings.labeler.signer().ok()?.did,
                Through::Ozone => settings.net.ozone_did.clone()?,
            };
            let found =
                self.instance.with_net(settings, async |net| Ok(OwnDeclaration::default().get(&net.pds, &did).await));
            // An Ozone that has declared nothing may not be meant for apps at all.
            found.ok()?.filter(|declaration| *through == Through::Labeler || !declaration.values.is_empty())
        };
        self.declaration.get_or_init(fetch).as_deref()
    }
}
