//! The rules as a part of a running job.

use super::definition::Kind;
use super::effects::Effects;
use super::engine::Engine;
use super::event::Event;
use super::history;
use super::outbox::{Outbox, OutboxTurn};
use crate::atproto::repo_event::RepoEvent;
use crate::config::RuleSettings;
use crate::job::{Context, Prompt};
use crate::locks::lock;
use crate::store::Turn;
use anyhow::Result;
use duckdb::Connection;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

const ON_FIREHOSE: [Kind; 5] = [Kind::Post, Kind::Profile, Kind::Record, Kind::Identity, Kind::Account];
const PRUNE_EVERY: Duration = Duration::from_secs(3600);

pub struct Automod {
    context: Arc<Context>,
    engine: Mutex<Engine>,
    outbox: Arc<Outbox>,
    /// For the follower of the job's table.
    new_rows: Prompt,
    pruned_at: Mutex<Option<Instant>>,
}

impl Automod {
    /// `stored` is the kind of event that the job puts in a table. The rules follow that by a cursor of their own, so
    /// they never hold the job up.
    pub async fn start(
        context: &Arc<Context>,
        settings: RuleSettings,
        turn: OutboxTurn,
        stored: Option<Kind>,
    ) -> Result<Arc<Self>> {
        let (Context { job, store, net }, stop) = (&**context, context.job.stop.clone());
        let engine = Engine::new(
            Arc::clone(&store.pool),
            job.database.clone(),
            Arc::clone(net),
            tokio::runtime::Handle::current(),
            settings,
            move || stop.is_cancelled(),
        );
        let automod = Arc::new(Self {
            context: Arc::clone(context),
            engine: Mutex::new(engine),
            outbox: Outbox::start(context, settings, turn),
            new_rows: Prompt::default(),
            pruned_at: Mutex::default(),
        });
        if let Some(kind) = stored {
            // A rule that was inserted by hand gets its cursor before the job stores anything.
            let has_more = automod.follow(kind).await?;
            let follower = Arc::clone(&automod);
            job.spawn(async move {
                loop {
                    let _serving = follower.new_rows.next().await;
                    while follower.follow(kind).await? {}
                }
            });
            if has_more {
                automod.notice_rows();
            }
        }
        Ok(automod)
    }

    pub fn notice_rows(&self) {
        self.new_rows.raise();
    }

    pub fn notice_actions(&self) {
        self.outbox.due.raise();
    }

    pub fn is_idle(&self) -> bool {
        self.new_rows.is_served() && self.outbox.due.is_served()
    }

    pub async fn end(&self) {
        self.outbox.notices.end().await;
    }

    /// `None` if the job was stopped in the middle. During a shortage `work` runs again.
    async fn with_engine<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl Fn(&Self, &mut Engine, &Connection) -> Result<T> + Send + Sync + 'static,
    ) -> Result<Option<T>> {
        let work = Arc::new(work);
        let attempt = || {
            let (this, work) = (Arc::clone(self), Arc::clone(&work));
            let running = tokio::task::spawn_blocking(move || {
                let mut engine = lock(&this.engine);
                let db = engine.connect()?;
                this.context.job.database.confirm(&db, work(&this, &mut engine, &db))
            });
            async { running.await? }
        };
        match self.context.job.retries.run(attempt).await {
            Err(_) if self.context.job.stop.is_cancelled() => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    fn run(&self, engine: &mut Engine, db: &Connection, events: Vec<Event>, stream: Option<String>) -> Result<Effects> {
        let (outcome, job) = (engine.run(db, &events, stream.as_deref())?, &self.context.job);
        for name in outcome.errors.keys() {
            // The error may quote captured text, which has no place in a log.
            job.note(format!("the rule {name} has failed or was too slow; see the table rule_errors"));
        }
        outcome.troubles.iter().for_each(|trouble| *lock(&job.last_fetch_error) = Some(trouble.clone()));
        let mut pruned_at = lock(&self.pruned_at);
        let prunes = !outcome.counted.is_empty() && pruned_at.is_none_or(|at| at.elapsed() > PRUNE_EVERY);
        *pruned_at = prunes.then(Instant::now).or(*pruned_at);
        Ok(Effects { events, outcome, stream, prunes })
    }

    /// `None` if the job was stopped before the rules had run.
    pub async fn run_on_firehose(
        self: &Arc<Self>,
        batch: Arc<Vec<RepoEvent>>,
        stream: String,
    ) -> Result<Option<Effects>> {
        self.with_engine(move |this, engine, db| {
            if batch.is_empty() || !engine.book.concerns(&ON_FIREHOSE) {
                return Ok(Effects::default());
            }
            this.run(engine, db, batch.iter().flat_map(Event::all_in).collect(), Some(stream.clone()))
        })
        .await
    }

    /// Runs the rules on the next new rows, and says whether there were any.
    async fn follow(self: &Arc<Self>, kind: Kind) -> Result<bool> {
        let step = self.with_engine(move |this, engine, db| {
            Ok(match (engine.book.concerns(&[kind]), history::place(db, kind)?) {
                (false, None) => Step::Rest,
                (false, Some(_)) => Step::Stop,
                (true, None) => Step::Start,
                (true, Some(place)) => match history::next_after(db, kind, place)? {
                    Some((events, end)) => Step::Store(Box::new(this.run(engine, db, events, None)?), end),
                    None => Step::Rest,
                },
            })
        });
        let step = match step.await? {
            None | Some(Step::Rest) => return Ok(false),
            Some(step) => step,
        };
        let has_more = !matches!(step, Step::Stop);
        let write = move |db: &Connection| match &step {
            Step::Store(effects, end) => history::save_place(db, kind, *end).and_then(|()| effects.store(db)),
            Step::Start => history::start_following(db, kind).map(|()| false),
            Step::Stop | Step::Rest => history::stop_following(db, kind).map(|()| false),
        };
        if self.context.store.write(Turn::InOrder, 0, write).await? {
            self.notice_actions();
        }
        Ok(has_more && !self.context.job.stop.is_cancelled())
    }
}

enum Step {
    Rest,
    Start,
    Stop,
    Store(Box<Effects>, i64),
}
