//! Reads `queryEvents` page by page, oldest first, and stores what is new.

use super::{OzoneSync, enqueue};
use crate::atproto::datetime::Time;
use crate::atproto::moderation::ModerationEvent;
use crate::job::State;
use crate::locks::lock;
use crate::net::Fault;
use crate::net::ozone::MAX_EVENTS_PER_PAGE;
use crate::store::rejects::{self, Reject};
use crate::store::{Turn, ozone_events};
use anyhow::Result;
use serde_json::Value;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};
use tokio_util::sync::CancellationToken;

const LONGEST_GATHERING: Duration = Duration::from_millis(500);

pub enum Place {
    /// Inclusive. `None` is the very start.
    Since(Option<Time>),
    /// The very first page, and then on from this time. Every Ozone counts from 1, so that page shows up another one.
    Resuming(Time),
    /// Ozone's own cursor, which also orders events of the same time.
    After(String),
}

impl OzoneSync {
    /// Says whether it got to the end. The outer error is the database's, the inner one the network's.
    pub(super) async fn read_to_end(
        self: &Arc<Self>,
        place: &mut Place,
        end: &CancellationToken,
    ) -> Result<Result<bool, Fault>> {
        let (mut views, mut gathering, mut is_holding) = (Vec::new(), Instant::now(), false);
        let outcome = loop {
            match end.run_until_cancelled(self.next_page(place)).await {
                Some(Ok((page, has_more))) => {
                    // A slow page in the middle of a replay is no quiet.
                    if !self.has_caught_up.load(SeqCst) && !std::mem::replace(&mut is_holding, true) {
                        self.source.hold();
                    }
                    views.extend(page);
                    if !has_more {
                        break Ok(true);
                    }
                }
                Some(Err(fault)) => break Err(fault),
                None => break Ok(false),
            }
            if gathering.elapsed() > LONGEST_GATHERING {
                self.store(std::mem::take(&mut views)).await?;
                gathering = Instant::now();
            }
        };
        self.store(views).await?;
        self.source.release(usize::from(is_holding));
        Ok(outcome)
    }

    /// The last page is empty and has no cursor, so the one before it is kept.
    async fn next_page(&self, place: &mut Place) -> Result<(Vec<Value>, bool), Fault> {
        let limit = MAX_EVENTS_PER_PAGE.to_string();
        let from = match place {
            Place::Since(time) => time.map(|time| ("createdAfter", time.max(Time(0)).to_string())),
            Place::Resuming(_) => None,
            Place::After(cursor) => Some(("cursor", cursor.clone())),
        };
        let mut parameters = vec![("sortDirection", "asc"), ("limit", &limit)];
        parameters.extend(from.as_ref().map(|(name, value)| (*name, value.as_str())));
        let mut answer = self.context.net.ask_ozone(&self.access, "queryEvents", &parameters, None).await?;
        let Some(Value::Array(events)) = answer.get_mut("events").map(Value::take) else {
            return Err(Fault::Failed("the answer to queryEvents holds no events; is this an Ozone?".into()));
        };
        if !self.source.is_connected() {
            self.source.connected();
            self.source.forgive();
            self.source.set_state(State::Replaying);
        }
        if let Place::Resuming(time) = *place {
            *place = Place::Since(Some(time));
            return Ok((events, true));
        }
        let next = answer["cursor"]
            .as_str()
            .filter(|next| !events.is_empty() && from.as_ref().is_none_or(|(_, last)| last != next));
        *place = match next {
            Some(next) => Place::After(next.to_owned()),
            None => return Ok((events, false)),
        };
        Ok((events, true))
    }

    /// The events, the cursor and the work that they imply go in one transaction.
    async fn store(self: &Arc<Self>, views: Vec<Value>) -> Result<()> {
        let (mut events, mut unreadable) = (Vec::new(), Vec::new());
        for view in views {
            match ModerationEvent::read(view) {
                Ok(event) => events.push(event),
                Err((view, why)) => {
                    unreadable.push(Reject { seq: view["id"].as_i64(), reason: why.0, bytes: view.to_string().into() })
                }
            }
        }
        if events.is_empty() && unreadable.is_empty() {
            return Ok(());
        }
        let newest = events.iter().map(|event| event.created_at).max().unwrap_or_default();
        let (sync, bytes) = (Arc::clone(self), 1000 * events.len());
        let write = move |db: &duckdb::Connection| {
            let rejected = rejects::store(db, &sync.access.to_string(), &unreadable)?;
            let new = ozone_events::unknown(db, &events)?;
            if new.is_empty() {
                return Ok((rejected, None));
            }
            ozone_events::append(db, &new)?;
            let fetched =
                new.iter().filter(|event| sync.fetching.is_on() && matches!(event.subject_type, "account" | "record"));
            let subjects = fetched.map(|event| (event.subject.as_str(), event.text("/subject/cid"), event.created_at));
            let queued = enqueue(db, subjects, sync.context.job.started_at)?;
            Ok((rejected, Some((new.len(), queued, sync.save_cursor(db, newest)?))))
        };
        self.source.hold();
        let (rejected, news) = self.context.store.write(Turn::InOrder, bytes, write).await?;
        self.newest.fetch_max(newest.0, SeqCst);
        self.source.rejected(rejected);
        if let Some((count, queued, cursor)) = news {
            self.source.active();
            self.automod.notice_rows();
            self.fetching.add(queued);
            let mut status = lock(&self.source.status);
            status.count_received(count);
            (status.stored, status.cursor, status.reached) = (status.stored + count as u64, Some(cursor), Some(newest));
        }
        self.source.release(1);
        Ok(())
    }
}
