//! The query for one part of the rows, with all their columns.

use super::options::Options;

const EXAMPLES: &str = include_str!("../../../sql/export/part_examples.sql");
const POSTS: &str = include_str!("../../../sql/export/part_posts.sql");
const PROFILES: &str = include_str!("../../../sql/export/part_profiles.sql");
const CONTEXT: &str = include_str!("../../../sql/export/part_context.sql");

/// A part is sorted in memory.
const ROWS_PER_PART: u64 = 40_960;
/// Each part scans the tables, so beyond this many the parts grow instead.
const MOST_PARTS: u64 = 32;

pub fn parts_for(rows: u64) -> u64 {
    rows.div_ceil(ROWS_PER_PART).clamp(1, MOST_PARTS)
}

/// The posts or profiles that the relation `keys` has, each with its `key`.
pub fn rows_query(keys: &str, is_profile: bool, options: &Options) -> String {
    let rows = match (is_profile, options.context) {
        (true, _) => PROFILES.to_owned(),
        (false, false) => POSTS.to_owned(),
        (false, true) => format!("WITH export_posts AS ({POSTS}) FROM ({CONTEXT})"),
    };
    format!("WITH export_part AS MATERIALIZED (FROM {keys}), export_examples AS ({EXAMPLES}) FROM ({rows})")
}
