//! Ozone as a source: reads `queryEvents` page by page, oldest first.

use super::state::OzoneSync;
use crate::atproto::datetime::Time;
use crate::engine::batch::{Item, Limits};
use crate::engine::source::{Sender, Source};
use crate::engine::{Health, State};
use crate::net::Fault;
use crate::net::ozone::MAX_EVENTS_PER_PAGE;
use serde_json::Value;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

const GATHERING: Duration = Duration::from_millis(500);

pub struct Page {
    events: Vec<Value>,
    is_last: bool,
}

impl Item for Page {
    fn ends_batch(&self) -> bool {
        self.is_last
    }
}

pub enum Position {
    /// Inclusive. `None` is the very start.
    Since(Option<Time>),
    /// The very first page, and then on from this time. Every Ozone counts from 1, so that page shows up another one.
    Resuming(Time),
    /// Ozone's own cursor, which also orders events of the same time.
    After(String),
}

impl Source for OzoneSync {
    type Position = Position;
    type Chunk = Page;

    fn health(&self) -> &Arc<Health> {
        &self.health
    }

    /// Polls once.
    async fn read(&self, position: &mut Position, pages: &Sender<Page>) -> Result<(), Fault> {
        if self.read_to_end(position, pages).await? {
            self.context.job.until(|| !self.health.is_storing()).await;
            self.has_caught_up.store(true, SeqCst);
            self.health.caught_up(None);
            self.health.set_state(State::Live);
        }
        pages.closing.run_until_cancelled(tokio::time::sleep(self.poll_every)).await;
        Ok(())
    }

    fn limits(&self) -> Limits {
        Limits { most: 200, longest: GATHERING, pause: GATHERING, urgent_spacing: GATHERING }
    }

    async fn store(self: Arc<Self>, pages: Vec<Page>) -> anyhow::Result<()> {
        self.commit(pages.into_iter().flat_map(|page| page.events).collect()).await
    }
}

impl OzoneSync {
    /// Says whether it got to the end.
    pub async fn read_to_end(&self, position: &mut Position, pages: &Sender<Page>) -> Result<bool, Fault> {
        while let Some((events, has_more)) =
            pages.closing.run_until_cancelled(self.next_page(position)).await.transpose()?
        {
            // A slow page in the middle of a replay is no quiet.
            if !self.has_caught_up.load(SeqCst) {
                self.health.fall_behind();
            }
            pages.send(Page { events, is_last: !has_more }).await;
            if !has_more {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The last page is empty and has no cursor, so the one before it is kept.
    async fn next_page(&self, position: &mut Position) -> Result<(Vec<Value>, bool), Fault> {
        let limit = MAX_EVENTS_PER_PAGE.to_string();
        let from = match position {
            Position::Since(time) => time.map(|time| ("createdAfter", time.max(Time(0)).to_string())),
            Position::Resuming(_) => None,
            Position::After(cursor) => Some(("cursor", cursor.clone())),
        };
        let mut parameters = vec![("sortDirection", "asc"), ("limit", &limit)];
        parameters.extend(from.as_ref().map(|(name, value)| (*name, value.as_str())));
        let mut answer = self.ozone.ask("queryEvents", &parameters, None).await?;
        let Some(Value::Array(events)) = answer.get_mut("events").map(Value::take) else {
            return Err(Fault::Failed("the answer to queryEvents holds no events; is this an Ozone?".into()));
        };
        if !self.health.is_connected() {
            self.health.connected();
            self.health.reset_backoff();
            self.health.set_state(State::Replaying);
        }
        if let Position::Resuming(time) = *position {
            *position = Position::Since(Some(time));
            return Ok((events, true));
        }
        let next = answer["cursor"]
            .as_str()
            .filter(|next| !events.is_empty() && from.as_ref().is_none_or(|(_, last)| last != next));
        *position = match next {
            Some(next) => Position::After(next.to_owned()),
            None => return Ok((events, false)),
        };
        Ok((events, true))
    }
}
