//! `skywatch_new_key()`

use super::Instance;
use crate::atproto::signing_key::SigningKey;
use crate::host::table_function::{Call, Row, TableFunction, Type};
use anyhow::{Result, anyhow};
use std::sync::Arc;

pub struct NewKey;

impl TableFunction for NewKey {
    type State = Instance;
    const NAME: &str = "skywatch_new_key";
    const ARITIES: &[usize] = &[0];
    const NAMED: &[(&str, Type)] = &[("database", Type::Text)];
    const COLUMNS: &[(&str, Type)] = &[("private_key", Type::Text), ("public_key", Type::Text)];

    fn run(_: &Arc<Instance>, _: &Call) -> Result<Vec<Row>> {
        let mut bytes = [0; 32];
        getrandom::fill(&mut bytes).map_err(|why| anyhow!("the system gives no random numbers: {why}"))?;
        Ok(vec![vec![hex::encode(bytes).into(), SigningKey::from_bytes(bytes)?.public.to_did_key().into()]])
    }
}
