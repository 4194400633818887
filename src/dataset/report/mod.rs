//! One self-contained HTML page about what has been captured. The queries in `sql/report` give its figures, and the
//! files in `templates` lay them out.

/// The text of a file in `sql/report`.
macro_rules! query {
    ($name:literal) => {
        include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/sql/report/", $name, ".sql"))
    };
}

mod figures;
mod page;
mod pictures;
mod rows;

use crate::atproto::datetime::Time;
use crate::dataset::near_duplicates::MAX_DISTANCE;
use crate::store::sql::{timestamp, value};
use anyhow::Result;
use duckdb::Connection;
use minijinja::{Value, context};
use rows::read;

/// Where a table of values or labelers ends, since a labeler can make up any number of either.
const MOST_ROWS: i64 = 250;
/// With one more for the rest, as many as the style sheet has colours.
const NAMED_VALUES: i64 = 7;

/// The span in which a label must have been applied to count. `until` itself is outside it.
#[derive(Debug, Clone, Copy)]
pub struct Period {
    pub since: Option<Time>,
    pub until: Option<Time>,
}

/// The page's HTML, and how many labels it covers.
pub struct Report {
    pub page: String,
    pub labels: i64,
}

/// Makes the report. It leaves temporary tables and macros behind, so run it in a transaction that is rolled back.
pub fn build(db: &Connection, period: Period) -> Result<Report> {
    let bounds = [period.since, period.until];
    let [since, until] = bounds.map(|bound| bound.map_or_else(|| "NULL::TIMESTAMP".to_owned(), timestamp));
    db.execute_batch(&format!("CREATE TEMP TABLE report_period (since, until) AS SELECT {since}, {until}"))?;
    db.execute_batch(query!("labels"))?;

    let summary = read(db, query!("summary"), [])?.get_item_by_index(0)?;
    let labels = i64::try_from(summary.get_attr("labels")?)?;
    let sections = if labels > 0 {
        read_sections(db)?
    } else {
        context! {}
    };
    let rules = read_rules(db)?;
    let [since, until] = bounds.map(|bound| bound.map(|time| time.0));
    let page = page::render(context! { since, until, now => Time::now().0, summary, rules, ..sections })?;
    Ok(Report { page, labels })
}

/// The results of each rule, which a database can have without any label.
fn read_rules(db: &Connection) -> Result<Value> {
    if value::<i64>(db, "SELECT max(version)::BIGINT FROM skywatch_schema", [])? == 1 {
        db.execute_batch(query!("rule_stats_of_schema_1"))?;
    }
    read(db, query!("rules"), [MOST_ROWS])
}

/// The rows that the page's sections show, by the names that the templates use.
fn read_sections(db: &Connection) -> Result<Value> {
    db.execute_batch(query!("content"))?;
    db.execute_batch(query!("delays"))?;
    db.execute_batch(query!("verdicts"))?;
    pictures::cluster(db)?;
    let clusters_of = |copies| {
        db.execute_batch(copies)?;
        read(db, query!("clusters"), [])
    };
    Ok(context! {
        timeline => read(db, query!("timeline"), [NAMED_VALUES])?,
        retractions_by_value => read(db, query!("retractions_by_value"), [MOST_ROWS])?,
        retractions_by_labeler => read(db, query!("retractions_by_labeler"), [MOST_ROWS])?,
        survival => read(db, query!("survival"), [])?,
        lifetimes => read(db, query!("lifetimes"), [MOST_ROWS])?,
        delays_by_labeler => read(db, query!("delays_by_labeler"), [MOST_ROWS])?,
        delays_by_value => read(db, query!("delays_by_value"), [MOST_ROWS])?,
        on_stored_posts => value::<i64>(db, "SELECT count(*) FROM report_delays", [])?,
        agreement => read(db, query!("agreement"), [MOST_ROWS])?,
        gone_by_wait => read(db, query!("gone_by_wait"), [])?,
        gone_by_value => read(db, query!("gone_by_value"), [MOST_ROWS])?,
        subject_states => read(db, query!("subject_states"), [])?,
        reasons => read(db, query!("reasons"), [MOST_ROWS])?,
        blob_states => read(db, query!("blob_states"), [])?,
        deletions => read(db, query!("deletions"), [])?,
        picture_clusters => clusters_of(query!("picture_copies"))?,
        text_clusters => clusters_of(query!("text_copies"))?,
        max_distance => MAX_DISTANCE,
    })
}
