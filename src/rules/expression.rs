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
const RANDOM: [&str; 5] = ["random", "uuid", "uuidv4", "uuidv7", "gen_random_uuid"];

/// A user's expression that has been parsed, but not yet bound.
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

fn root_of(parsed: &Value) -> &Value {
    &parsed["statements"][0]["node"]["select_list"][0]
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

fn refers_to(tree: &Value, columns: &[&str]) -> bool {
    let is_one = |name: &str| columns.iter().any(|column| name.eq_ignore_ascii_case(column));
    nodes(tree).into_iter().flat_map(|node| items(&node["column_names"])).filter_map(Value::as_str).any(is_one)
}

fn function_name(node: &Value) -> String {
    node["function_name"].as_str().unwrap_or_default().to_ascii_lowercase()
}

/// Puts `truth` in place of each operand of AND and OR that refers to one of `columns`. Says whether all is true then.
fn loosen(node: &mut Value, columns: &[&str], truth: &Value) -> bool {
    if node["class"] == "CONJUNCTION" {
        let children = node["children"].as_array_mut().into_iter().flatten();
        let are_true: Vec<bool> = children.map(|child| loosen(child, columns, truth)).collect();
        return if node["type"] == "CONJUNCTION_OR" { are_true.contains(&true) } else { !are_true.contains(&false) };
    }
    let is_replaced = refers_to(node, columns);
    if is_replaced {
        *node = truth.clone();
    }
    is_replaced
}

/// The first and the last argument, if this is a call of `function`. DuckDB 1.5 and 2.0 name them differently.
fn arguments<'a>(node: &'a Value, function: &str) -> Option<(&'a Value, &'a Value)> {
    let named = items(&node["arguments"]).map(|argument| &argument["expression"]);
    let all: Vec<&Value> = items(&node["children"]).chain(named).collect();
    if function_name(node) == function { Some((*all.first()?, *all.last()?)) } else { None }
}

impl Expression {
    /// Refuses all that is more than an expression, reads a file or has an effect.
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
        let is_query = |parsed: &Value| root_of(parsed)["class"] == "SUBQUERY";
        let is_single = items(columns).count() == 1 && columns[0]["class"] != "STAR";
        let Some(statement) = bracketed.filter(|bracketed| is_single && is_query(bracketed) == is_query(&bare)) else {
            bail!("it is more than one expression; write only what would follow WHERE, with no semicolon");
        };
        for node in nodes(&statement) {
            let (name, table_function) = (function_name(node), function_name(&node["function"]));
            ensure!(node["class"] != "PARAMETER", "it has a parameter, which nothing would fill");
            ensure!(!WITH_EFFECTS.contains(&name.as_str()), "it calls {name}, which does more than compute a value");
            let is_file = node["type"] == "BASE_TABLE"
                && node["table_name"].as_str().is_some_and(|name| name.contains(['.', '/']));
            ensure!(!is_file, "it reads a file; load that into a table first");
            ensure!(
                node["type"] != "TABLE_FUNCTION" || TABLE_FUNCTIONS.contains(&table_function.as_str()),
                "it calls the table function {table_function}; it may query tables and views, and {}",
                TABLE_FUNCTIONS.join(", ")
            );
        }
        Ok(Self { sql, statement })
    }

    /// Whether it names one of these columns.
    pub fn refers_to(&self, columns: &[&str]) -> bool {
        refers_to(&self.statement, columns)
    }

    /// Whether it may give an event another value each time.
    pub fn is_random(&self) -> bool {
        nodes(&self.statement).into_iter().any(|node| RANDOM.contains(&function_name(node).as_str()))
    }

    /// A condition that needs none of `columns`, and holds wherever this one can. `None` if that is everywhere.
    pub fn without(&self, db: &Connection, columns: &[&str]) -> Result<Option<String>> {
        let mut root = root_of(&self.statement).clone();
        if loosen(&mut root, columns, root_of(&parse(db, "true")?)) {
            Ok(None)
        } else {
            self.sql_of(db, &root).map(Some)
        }
    }

    /// If it is `list_has_any(list, skywatch_set('name'))`, the SQL of the list and of the name.
    pub fn as_set_test(&self, db: &Connection) -> Option<(String, String)> {
        let (list, set) = arguments(root_of(&self.statement), "list_has_any")?;
        let (name, _) = arguments(set, "skywatch_set").filter(|(name, _)| name["class"] == "CONSTANT")?;
        self.sql_of(db, list).ok().zip(self.sql_of(db, name).ok())
    }

    fn sql_of(&self, db: &Connection, node: &Value) -> Result<String> {
        let mut statement = self.statement.clone();
        statement["statements"][0]["node"]["select_list"][0] = node.clone();
        let sql: String =
            value(db, &format!("SELECT json_deserialize_sql({}::JSON)", literal(&statement.to_string())), [])?;
        Ok(format!("({})", sql.trim_start_matches("SELECT ")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    fn both(word: &str, left: Value, right: Value) -> Value {
        json!({ "class": "CONJUNCTION", "type": format!("CONJUNCTION_{word}"), "children": [left, right] })
    }

    #[test]
    fn only_the_operands_that_need_a_column_are_taken_as_true() {
        let (slow, text) =
            (json!({ "child": { "column_names": ["Slow", "age"] } }), json!({ "column_names": ["text"] }));
        let mut tree = both("AND", slow.clone(), text.clone());
        assert!(!loosen(&mut tree, &["slow"], &json!(true)));
        assert_eq!(tree, both("AND", json!(true), text.clone()));
        assert!(loosen(&mut both("AND", both("OR", text, slow.clone()), slow), &["slow"], &json!(true)));
    }
}
