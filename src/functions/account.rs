//! `skywatch_account(account)`

use super::Instance;
use super::arguments::account;
use crate::atproto::datetime::Time;
use crate::atproto::syntax::Actor;
use crate::host::table_function::{Call, Cell, Row, TableFunction, Type};
use crate::net::Urgency;
use crate::store::sql::{column, literal};
use anyhow::Result;
use std::sync::Arc;

pub struct Account;

impl TableFunction for Account {
    type State = Instance;
    const NAME: &str = "skywatch_account";
    const WAITS: bool = true;
    const ARITIES: &[usize] = &[1];
    const NAMED: &[(&str, Type)] = &[("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] = &[
        ("did", Type::Text),
        ("handle", Type::Text),
        ("labels", Type::TextList),
        ("record_labels", Type::TextList),
        ("negated_labels", Type::TextList),
        ("flags", Type::TextList),
        ("rules", Type::TextList),
        ("takendown", Type::Boolean),
        ("open_reports", Type::Integer),
        ("reports", Type::Integer),
        ("appeals", Type::Integer),
        ("review_state", Type::Text),
        ("actions", Type::Integer),
        ("posts", Type::Integer),
        ("labeled_records", Type::Integer),
        ("first_labeled_at", Type::Timestamp),
        ("last_labeled_at", Type::Timestamp),
        ("display_name", Type::Text),
        ("description", Type::Text),
        ("status", Type::Text),
        ("hides_from_logged_out", Type::Boolean),
        ("deletion", Type::Text),
    ];

    fn run(instance: &Arc<Instance>, call: &Call) -> Result<Vec<Row>> {
        let actor = account(call.positional_text("the account")?.unwrap_or_default())?;
        // Anyone can claim a handle, so only a verified one stands for its account.
        let sql = "SELECT did FROM profiles WHERE handle = ? AND handle_verified ORDER BY fetched_at DESC LIMIT 1";
        let stored = match &actor {
            Actor::Did(did) => Some(did.to_string()),
            Actor::Handle(handle) => instance.with_snapshot(call, |db| column(db, sql, [handle.as_str()]))?.pop(),
        };
        let resolve =
            async |net: &crate::net::Net| Ok(net.directory.did_of_actor(&actor, Urgency::Now).await?.to_string());
        let did = stored.map_or_else(|| instance.with_net(&instance.settings(call)?, resolve), Ok)?;
        instance.with_snapshot(call, |db| {
            let sql = include_str!("../../sql/account.sql").replace("{did}", &literal(&did));
            let cell = |row: &duckdb::Row, (name, kind): &(&str, Type)| {
                Ok(match kind {
                    Type::Integer => Cell::from(row.get::<_, Option<i64>>(*name)?),
                    Type::Boolean => row.get::<_, Option<bool>>(*name)?.into(),
                    Type::Timestamp => row.get::<_, Option<Time>>(*name)?.into(),
                    Type::TextList => {
                        Cell::TextList(serde_json::from_str(&row.get::<_, String>(*name)?).unwrap_or_default())
                    }
                    _ => row.get::<_, Option<String>>(*name)?.into(),
                })
            };
            Ok(vec![db.query_row(&sql, [], |row| Self::COLUMNS.iter().map(|column| cell(row, column)).collect())?])
        })
    }
}
