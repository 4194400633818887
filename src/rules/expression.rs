//! Makes sure that a piece of SQL is one expression, by DuckDB's own parser, and finds what it refers to.

use crate::atproto::items;
use crate::store::shortage::Shortage;
use crate::store::sql::{literal, value};
use anyhow::{Result, bail, ensure};
use duckdb::Connection;
use serde_json::Value;

/// Other table functions can write, or read files.
const TABLE_FUNCTIONS: [&str; 6] = ["unnest", "range", "generate_series", "json_each", "json_tree", "ozone_status_at"];
const WITH_EFFECTS: [&str; 5] = ["nextval", "setval", "setseed", "getenv", "write_log"];
pub const ACCOUNT: &str = "account";
pub const PDQ_HASHES: &str = "pdq_hashes";
pub const COUNTERS: &str = "counters";

pub struct Expression {
    /// In brackets, and safe to put anywhere that an expression can go.
    pub sql: String,
    statement: Value,
}

fn parse(db: &Connection, expression: &str) -> Result<Value> {
    let json: String =
        value(db, &format!("SELECT json_serialize_sql({})::VARCHAR", literal(&format!("SELECT {expression}"))), [])?;
    let Ok(parsed) = serde_json::from_str::<Value>(&json) else { bail!("it is nested too deeply") };
    match parsed["error_message"].as_str() {
        Some(why) if parsed["error_type"] == "parser" => bail!("it is not valid SQL: {why}"),
        Some(_) => bail!("it is more than one expression"),
        None => Ok(parsed),
    }
}

/// Every object in the tree.
fn nodes(tree: &Value) -> Vec<&Value> {
    let (mut all, mut next) = (vec![tree], 0);
    while let Some(node) = all.get(next).copied() {
        all.extend(
            items(node)
                .chain(node.as_object().into_iter().flat_map(|fields| fields.values()))
                .filter(|child| child.is_object() || child.is_array()),
        );
        next += 1;
    }
    all
}

fn refers_to(tree: &Value, column: &str) -> bool {
    let is_it = |name: &Value| name.as_str().is_some_and(|name| name.eq_ignore_ascii_case(column));
    nodes(tree).into_iter().any(|node| items(&node["column_names"]).any(is_it))
}

impl Expression {
    pub fn parse(db: &Connection, text: &str) -> Result<Self> {
        ensure!(!text.contains('\0'), "it holds a NUL character");
        // Bare, it cannot close a bracket of ours; in brackets, it cannot go on to another clause or statement.
        let bare = parse(db, text)?;
        let sql = format!("({text}\n)");
        let bracketed = match parse(db, &sql) {
            Err(error) if Shortage::of(&error).is_some() => return Err(error),
            parsed => parsed.ok(),
        };
        let columns = &bare["statements"][0]["node"]["select_list"];
        let is_query = |parsed: &Value| parsed["statements"][0]["node"]["select_list"][0]["class"] == "SUBQUERY";
        let is_single = items(columns).count() == 1 && columns[0]["class"] != "STAR";
        let Some(statement) = bracketed.filter(|bracketed| is_single && is_query(bracketed) == is_query(&bare)) else {
            bail!("it is more than one expression; write only what would follow WHERE, with no semicolon");
        };
        for node in nodes(&statement) {
            let name = |function: &Value| function["function_name"].as_str().unwrap_or_default().to_ascii_lowercase();
            ensure!(node["class"] != "PARAMETER", "it has a parameter, which nothing would fill");
            ensure!(
                !WITH_EFFECTS.contains(&name(node).as_str()),
                "it calls {}, which does more than compute a value",
                name(node)
            );
            let is_file = node["type"] == "BASE_TABLE"
                && node["table_name"].as_str().is_some_and(|name| name.contains(['.', '/']));
            ensure!(!is_file, "it reads a file; load that into a table first");
            if node["type"] == "TABLE_FUNCTION" && !TABLE_FUNCTIONS.contains(&name(&node["function"]).as_str()) {
                bail!(
                    "it calls the table function {}; it may query tables and views, and {}",
                    name(&node["function"]),
                    TABLE_FUNCTIONS.join(", ")
                );
            }
        }
        Ok(Self { sql, statement })
    }

    pub fn refers_to(&self, column: &str) -> bool {
        refers_to(&self.statement, column)
    }

    pub fn needs_lookups(&self) -> bool {
        self.refers_to(ACCOUNT) || self.refers_to(PDQ_HASHES)
    }

    /// A condition that needs no lookup, and holds wherever this one can.
    pub fn without_lookups(&self, db: &Connection) -> Result<String> {
        fn loosen(node: &mut Value, truth: &Value) {
            if node["class"] == "CONJUNCTION" {
                node["children"].as_array_mut().into_iter().flatten().for_each(|child| loosen(child, truth));
            } else if refers_to(node, ACCOUNT) || refers_to(node, PDQ_HASHES) {
                *node = truth.clone();
            }
        }
        let (mut statement, path) = (self.statement.clone(), "/statements/0/node/select_list/0");
        if let (Some(root), Some(truth)) = (statement.pointer_mut(path), parse(db, "true")?.pointer(path)) {
            loosen(root, truth);
        }
        let sql: String =
            value(db, &format!("SELECT json_deserialize_sql({}::JSON)", literal(&statement.to_string())), [])?;
        Ok(format!("({})", sql.trim_start_matches("SELECT ")))
    }
}
