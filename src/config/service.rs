//! The settings that only `skywatch_run` reads: the jobs that it starts beside a capture, and their arguments.

use super::{Sources, Span, table, values};
use anyhow::Result;

#[derive(Debug, Clone)]
pub struct ServiceSettings {
    pub watch_url: Option<String>,
    pub watch_sample: f64,
    pub watch_remember: Option<Span>,
    pub syncs_ozone: bool,
    pub rules_path: Option<String>,
}

impl ServiceSettings {
    pub(super) fn read(sources: &Sources) -> Result<Self> {
        let text = |text: &str| Ok(text.to_owned());
        let span = |text: &str| Span::parse("it", text).map_err(|_| "a time with its unit, such as 30m, 6h or 3d");
        Ok(Self {
            watch_url: sources.optional(&table::WATCH_URL, text)?,
            watch_sample: sources.value(&table::WATCH_SAMPLE, values::fraction)?,
            watch_remember: sources.optional(&table::WATCH_REMEMBER, span)?,
            syncs_ozone: sources.value(&table::OZONE_SYNC, values::boolean)?,
            rules_path: sources.optional(&table::RULES_PATH, text)?,
        })
    }
}
