//! Runs one rule over what is stored, and scores it against the moderators' labels.

use super::definition::{Kind, Mode, Target};
use super::editing::no_such_rule;
use super::evaluator::{Environment, Evaluator, Purpose};
use super::expression::Expression;
use super::history::{self, BATCH};
use crate::actions::Action;
use crate::atproto::datetime::Time;
use crate::atproto::excerpt;
use crate::host::interrupt::stopping_when;
use crate::models::{self, Medium};
use crate::progress::Progress;
use crate::store::labels::LABELS_OF_RULES;
use crate::store::sql::{literal, rows, timestamp, value};
use crate::store::{Append, schema};
use anyhow::{Context, Result, bail};
use duckdb::Connection;
use std::collections::BTreeSet;
use std::sync::Arc;

/// How a rule's matches compare with a label.
pub struct Score {
    pub label: String,
    pub true_positives: i64,
    pub false_positives: i64,
    pub false_negatives: i64,
    pub examined: i64,
    /// Of the examined, those that no labeler has said anything about.
    pub unlabeled: i64,
    pub notes: BTreeSet<String>,
    /// If asked for: each hit and miss, as its subject, its outcome, whether it is unlabeled, and its text.
    pub cases: Vec<(String, String, bool, Option<String>)>,
}

/// What to score.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub name: &'a str,
    /// By default the rule's own value.
    pub label: Option<&'a str>,
    pub since: Option<Time>,
    pub until: Option<Time>,
    pub lists_cases: bool,
}

pub fn run(environment: Environment, request: Request, progress: &Progress) -> Result<Score> {
    let mut evaluator = Evaluator::new(environment, Purpose::Backtest);
    let db = evaluator.connect()?;
    let score = score(&mut evaluator, &db, request, progress);
    db.execute_batch("DROP TABLE IF EXISTS temp.skywatch_history; DROP TABLE IF EXISTS temp.skywatch_hits; DROP TABLE IF EXISTS temp.skywatch_scored")?;
    score
}

fn score(evaluator: &mut Evaluator, db: &Connection, request: Request, progress: &Progress) -> Result<Score> {
    let Request { name, label, since, until, lists_cases } = request;
    let book = &mut evaluator.book;
    book.rules.append(&mut book.resting);
    let Some(position) = book.rules.iter().position(|compiled| compiled.rule.name == name) else {
        match book.broken.iter().find(|(broken, _)| broken == name) {
            Some((_, why)) => bail!("the rule {} cannot run: {why}", excerpt(name)),
            None => return Err(no_such_rule(db, name)),
        }
    };
    let mut compiled = book.rules.swap_remove(position);
    // A live rule would see its own flags, but only those of the same batch.
    Arc::get_mut(&mut compiled).context("the rule is in use")?.rule.mode = Mode::Shadow;
    let (rule, asked) = (&compiled.rule, compiled.rule.main_action());
    let label = (label.or(asked.value.as_deref()).or((asked.action == Action::Takedown).then_some("!takedown")))
        .context("the rule has no value, so name the label to score it against, as in label := 'spam'")?;
    book.rules = vec![compiled.clone()];
    book.counters.retain(|counter| compiled.reads(&counter.counter));
    book.broken.clear();

    let kinds = Kind::list(book.counters.iter().map(|compiled| compiled.counter.kind).chain([rule.kind]));
    let is_stopped = Arc::clone(&evaluator.environment.is_stopped);
    let execute = |sql: &str| stopping_when(db, &*is_stopped, || db.execute_batch(sql));
    let bound = |sign: &str, time: Option<Time>| {
        time.map_or("true".into(), |time| format!("event_time {sign} {}", timestamp(time)))
    };
    // Counters need what came before the period.
    let replayed = format!("{} AND {}", bound(">=", since.filter(|_| !compiled.reads_counters)), bound("<", until));
    let timeline = include_str!("../../sql/rules/timeline.sql")
        .replace("{kinds}", &kinds)
        .replace("{period}", &replayed)
        .replace("{history}", &history::all(db)?);
    execute("CREATE OR REPLACE TEMP TABLE skywatch_hits (hit BIGINT)")?;
    execute(&format!("CREATE OR REPLACE TEMP TABLE skywatch_history AS {timeline}"))?;
    let mut notes = BTreeSet::new();
    let mut missed = 0;
    let total = value::<usize>(db, "SELECT count(*) FROM skywatch_history", [])?;
    for first in (0..total).step_by(BATCH) {
        progress.set(format!("{first} of {total} events"));
        let batch = format!(
            "FROM skywatch_history WHERE history_number >= {first} AND history_number < {first} + {BATCH} ORDER BY history_number ASC"
        );
        let outcome = evaluator.run(db, &history::events(db, &batch)?.0, None)?;
        missed += outcome.totals.values().map(|totals| totals.missed).sum::<usize>();
        Append::new(&outcome.hits)
            .column("hit", |(number, _)| (first + number) as i64)
            .into_temporary(db, "skywatch_hits")?;
        if let Some((name, error)) =
            outcome.errors.iter().find(|(_, error)| error.starts_with("Binder") || error.starts_with("Catalog"))
        {
            bail!("{name} cannot be scored: {error}");
        }
        let failures = outcome
            .errors
            .iter()
            .map(|(name, error)| format!("{name} failed on some events, which count as no match: {error}"));
        notes.extend(failures.chain(outcome.warnings).take(3usize.saturating_sub(notes.len())));
    }

    notes.extend((missed > 0).then(|| format!("a model gave no score for {missed} events")));
    for model in
        BTreeSet::from_iter(compiled.models().chain(Expression::parse(db, &rule.condition)?.called_models(db)?))
    {
        notes.extend(note_on_training_rows(db, &model, rule.kind, &bound(">=", since))?);
    }

    progress.set("comparing with the labels");
    let scored = include_str!("../../sql/rules/score.sql")
        .replace("{target}", if asked.target == Target::Account { "did" } else { "subject" })
        .replace("{kinds}", &Kind::list([rule.kind]))
        .replace("{period}", &bound(">=", since))
        .replace("{merges_profile}", &(rule.kind == Kind::Profile).to_string())
        .replace("{label}", &literal(label));
    execute(&format!("CREATE OR REPLACE TEMP TABLE skywatch_scored AS {scored}"))?;
    let count =
        |condition: &str| value::<i64>(db, &format!("SELECT count(*) FROM skywatch_scored WHERE {condition}"), []);
    let cases = format!(
        "SELECT subject, CASE WHEN NOT matched THEN 'false_negative' WHEN positive THEN 'true_positive' ELSE 'false_positive' END, unlabeled, text
         FROM skywatch_scored WHERE (matched OR positive) AND {lists_cases} ORDER BY 2 ASC, 1 ASC"
    );
    let examined = count("true")?;
    if examined == 0 {
        notes.insert(format!(
            "nothing of the kind {} is stored{}",
            rule.kind.as_str(),
            since.or(until).map_or("", |_| " from that period")
        ));
    } else if count("positive")? == 0 {
        notes.insert(format!(
            "nothing that was examined has the label {}; name another with label := …",
            excerpt(label)
        ));
    }
    if examined > 0 && count("unlabeled")? == 0 && matches!(rule.kind, Kind::Post | Kind::Profile | Kind::Record) {
        notes.insert("nothing that was examined is unlabeled, so precision on the real network will be lower; store some with skywatch_watch(sample := …)".into());
    }
    if schema::version(db)? == schema::VERSION {
        let caused = format!("SELECT uri FROM ({LABELS_OF_RULES}) WHERE val = {}", literal(label));
        let own = count(&format!("positive AND subject IN ({caused})"))?;
        notes.extend((own > 0).then(|| {
            format!("{own} of the positives were labeled by your own rules, which flatters a rule that did so")
        }));
    }
    Ok(Score {
        label: label.to_owned(),
        true_positives: count("matched AND positive")?,
        false_positives: count("matched AND NOT positive")?,
        false_negatives: count("positive AND NOT matched")?,
        examined,
        unlabeled: count("unlabeled")?,
        notes,
        cases: rows(db, &cases, [], |row| row.try_into())?,
    })
}

/// A model knows its training rows by heart, so a score on those says little of how it will do on new ones.
fn note_on_training_rows(db: &Connection, model: &str, kind: Kind, period: &str) -> Result<Option<String>> {
    let Some(description) = models::require(db, model).ok().filter(|one| one.check_is_trained_here().is_ok()) else {
        return Ok(None);
    };
    let contents = match description.medium {
        Medium::Text => {
            "if(kind = 'profile', concat_ws(chr(10), nullif(json ->> '$.displayName', ''), nullif(json ->> '$.description', '')), json ->> '$.text')"
        }
        Medium::Image => "unnest(regexp_extract_all(json, 'baf[a-z2-7]+'))",
    };
    let sql = format!(
        "SELECT count(DISTINCT history_number)
         FROM (SELECT history_number, {contents} AS content FROM skywatch_history WHERE kind IN {} AND {period}) WHERE {}",
        Kind::list([kind]),
        models::has_learnt_from(model, "content")
    );
    let known: usize = value(db, &sql, [])?;
    Ok((known > 0).then(|| {
        format!(
            "{known} of the events are among the training rows of the model {model}, so this flatters it; \
             skywatch_thresholds('{model}') has figures on held-out examples"
        )
    }))
}
