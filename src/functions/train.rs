//! `skywatch_train(name)`

use super::{Instance, export, progress};
use crate::atproto::fingerprint;
use crate::dataset::export::Options;
use crate::dataset::export::examples::{Gathered, Wanted};
use crate::host::interrupt::Interrupt;
use crate::host::table_function::{Call, Row, TableFunction, Type};
use crate::models::stored::{self, Training};
use crate::models::{self, Description, Kind, Medium, Model, train};
use crate::progress::Progress;
use crate::rules::rules_using;
use crate::store::schema;
use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use std::sync::Arc;

const ASSUMED_BASE_RATE: f64 = 0.001;
/// The arguments that a query has a use for too.
const FOR_QUERIES: [&str; 6] = ["query", "features", "seed", "shares", "base_rate", "database"];

pub struct Train;

impl TableFunction for Train {
    type State = Instance;
    const NAME: &str = "skywatch_train";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] = export::with_selection_arguments![
        ("label", Type::Any),
        ("query", Type::Sql),
        ("features", Type::Text),
        ("kind", Type::Text),
        ("base_rate", Type::Double),
        ("include_own_labels", Type::Boolean)
    ];
    const COLUMNS: &[(&str, Type)] = &[
        ("name", Type::Text),
        ("examples", Type::Integer),
        ("positives", Type::Integer),
        ("threshold", Type::Double),
        ("precision", Type::Double),
        ("recall", Type::Double),
        ("f1", Type::Double),
        ("average_precision", Type::Double),
        ("message", Type::Text),
    ];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let name = models::check_name(call.positional_text("the name")?.context("the model's name is NULL")?)?;
        let given_rate = call.base_rate()?;
        let database = instance.database(call)?;
        database.check_writable()?;
        if schema::version(&*database.connect(&instance.pool)?)? != schema::VERSION {
            instance.write(call, |_, _| Ok(()))?;
        }
        let (seed, interrupt) = (call.integer("seed", i64::MIN)?.unwrap_or(0) as u64, Interrupt::listen());
        let is_stopped = || interrupt.has_come();
        let (trained, embedder, measured_rate, mut notes) = progress::showing("choosing the examples", |progress| {
            let (Gathered { mut examples, base_rate, notes }, embedder) = gather(instance, call, false, progress)?;
            train::prepare(&mut examples, embedder.as_deref(), progress, &is_stopped)?;
            anyhow::Ok((train::train(&examples, seed, progress, &is_stopped)?, embedder, base_rate, notes))
        })?;
        let (base_rate, origin) = (given_rate.map(|rate| (rate, "as given")))
            .or(measured_rate.map(|rate| (rate, "as in your sample")))
            .unwrap_or((ASSUMED_BASE_RATE, "assumed; give base_rate := … if you know it"));
        let (cut, positives) = (trained.cut, trained.examples.iter().filter(|example| example.2).count());
        notes.splice(..0, train::describe(cut, base_rate, origin));
        notes.extend(trained.note_on_unknown_texts());
        let mut row: Row =
            vec![name.as_str().into(), (trained.examples.len() as i64).into(), (positives as i64).into()];
        row.extend(
            [Some(cut.threshold), cut.precision(), cut.recall(), cut.f1(), trained.average_precision].map(Into::into),
        );

        let description = describe(name, call, embedder.as_ref().map(|model| &model.description), &trained.weights)?;
        let users = instance.write(call, move |db, _| {
            let train::Trained { weights, examples, cut, average_precision, .. } = &trained;
            let training = Training { weights, examples, cut: *cut, average_precision: *average_precision, base_rate };
            let is_replaced = stored::save(db, &description, Some(&training))?;
            if is_replaced { rules_using(db, &description.name) } else { Ok(Vec::new()) }
        })?;
        notes.extend((!users.is_empty()).then(|| format!("these rules now use the new model: {}", users.join(", "))));
        row.push(notes.join("; ").into());
        Ok(vec![row])
    }
}

/// The arguments that are kept with a model, so that `skywatch_suspects` can gather its examples again.
pub fn kept_arguments() -> impl Iterator<Item = &'static str> {
    Train::NAMED.iter().map(|(name, _)| *name).filter(|name| *name != "database")
}

fn describe(name: String, call: &Call, embedder: Option<&Description>, weights: &[u8]) -> Result<Description> {
    let text = |name| {
        call.text(name).map_or_else(|_| Some(call.named[name].items().join(",")), |text| text.map(str::to_owned))
    };
    let arguments = Value::from_iter(kept_arguments().filter_map(|name| Some((name, text(name)?))));
    let features_version = embedder.map(|embedder| embedder.version);
    Ok(Description {
        name,
        kind: if embedder.is_some() { Kind::Linear } else { Kind::Ngrams },
        medium: embedder.map_or(Medium::Text, |embedder| embedder.medium),
        label: text("label"),
        features: embedder.map(|embedder| embedder.name.clone()),
        source: None,
        parameters: json!({ "arguments": arguments, "features_version": features_version }),
        version: fingerprint(&[weights, &features_version.unwrap_or(0).to_le_bytes()]),
    })
}

/// The examples that a call of `skywatch_train` asks for, of which there are enough, and its embedder.
pub fn gather(
    instance: &Instance,
    call: &Call,
    has_subjects: bool,
    progress: &Progress,
) -> Result<(Gathered, Option<Arc<Model>>)> {
    let (labels, query) = (call.named.get("label").map(|label| label.items()).unwrap_or_default(), call.text("query")?);
    ensure!(
        !labels.is_empty() || query.is_some(),
        "say what to learn, as in label := 'spam', or give examples with query := …"
    );
    let unused = Train::NAMED.iter().find(|(name, _)| call.named.contains_key(name) && !FOR_QUERIES.contains(name));
    if let Some((name, _)) = unused.filter(|_| query.is_some()) {
        bail!("{name} chooses among the stored examples, and so does not go with query");
    }
    let are_profiles = match call.text("kind")?.map(|kind| kind.trim().to_ascii_lowercase()).as_deref() {
        None | Some("post") => false,
        Some("profile") => true,
        Some(other) => bail!("kind must be 'post' or 'profile', not {}", crate::atproto::excerpt(other)),
    };
    let ignores_own_labels = !call.flag("include_own_labels", false)?;
    let options = Options { labels, ignores_own_labels, ..export::read_options(call, &*instance.pool.lease()?, true)? };
    let database = instance.database(call)?;
    let (gathered, embedder) = instance.with_snapshot(call, |db| {
        let embedder = call.text("features")?.map(|name| models::load(db, name)).transpose()?;
        let description = embedder.as_ref().map(|model| &model.description);
        description.map_or(Ok(()), Description::check_embeds)?;
        let wanted = Wanted::new(&options, description, has_subjects);
        progress.set("choosing the examples, and joining copies");
        let gathered = query.map_or_else(
            || wanted.of_label(db, are_profiles, &|| instance.free_memory()),
            |query| wanted.of_query(db, &database.name, query),
        );
        Ok((gathered?, embedder))
    })?;
    instance.free_memory();
    let are_images = embedder.as_ref().is_some_and(|model| model.description.medium == Medium::Image);
    let hints = match (query, are_images) {
        (Some(_), _) => [
            "the query must give more rows whose positive is false",
            "the query must give more rows whose positive is true",
        ],
        (None, true) => ["only images that were embedded as they were fetched count; see SKYWATCH_IMAGE_MODELS"; 2],
        (None, false) => [
            "skywatch_watch(sample := …) stores ordinary posts to serve as negatives",
            "capture more, or give kind := 'profile' for a label on accounts. Labels of your own rules do not count",
        ],
    };
    train::check_classes(&gathered.examples, hints)?;
    Ok((gathered, embedder))
}
