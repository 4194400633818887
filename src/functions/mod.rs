//! The SQL functions: arguments in, rows out.

mod account;
mod act;
mod add_counter;
mod add_model;
mod add_rule;
mod arguments;
mod backfill;
mod backtest;
mod backup;
mod capture;
mod check_labeler;
mod declare_labels;
mod delete_post;
mod drop_model;
mod drop_rule;
mod export;
mod facets;
mod find_labelers;
mod forget;
mod hashes;
mod health;
mod help;
mod hydrate;
mod import_labels;
mod init;
mod instance;
mod jobs;
mod load_rules;
mod load_sets;
mod matching;
mod new_key;
mod ozone_sync;
mod post;
mod progress;
mod publish;
mod read_repo;
mod recheck;
mod report;
mod rule_messages;
mod run;
mod running;
mod save_case;
mod save_rules;
mod score;
mod serve;
mod settings;
mod setup_labeler;
mod similar;
mod status;
mod stop;
mod suspects;
mod sync_list;
mod text;
mod thresholds;
mod train;
mod try_rules;
mod undo;
mod wait;
mod watch;

pub use instance::Instance;

use crate::config::table;
use crate::host::definition::Definition;
use crate::host::scalar::register;
use crate::host::table_function::define;
use std::sync::Arc;

pub fn table_functions(instance: &Arc<Instance>) -> Vec<Definition> {
    let ours = table::ALL.iter().filter_map(table::Setting::option);
    let options: Vec<String> = ours
        .chain([instance::SEARCH_PATH, instance::EXTERNAL_ACCESS, arguments::FILE_SEARCH_PATH].map(String::from))
        .collect();
    let all = [
        define::<account::Account>,
        define::<backup::Backup>,
        define::<health::Health>,
        define::<help::Help>,
        define::<jobs::Jobs>,
        define::<run::Run>,
        define::<act::Act>,
        define::<add_rule::AlterRule>,
        define::<drop_rule::DropRule>,
        define::<load_rules::LoadRules>,
        define::<save_rules::SaveRules>,
        define::<undo::Undo>,
        define::<check_labeler::CheckLabeler>,
        define::<declare_labels::DeclareLabels>,
        define::<import_labels::ImportLabels>,
        define::<new_key::NewKey>,
        define::<serve::Serve>,
        define::<setup_labeler::SetupLabeler>,
        define::<post::Post>,
        define::<delete_post::DeletePost>,
        define::<sync_list::SyncList>,
        define::<add_counter::AddCounter>,
        define::<add_model::AddModel>,
        define::<add_rule::AddRule>,
        define::<backfill::Backfill>,
        define::<backtest::Backtest>,
        define::<capture::Capture>,
        define::<hydrate::Hydrate>,
        define::<export::Export>,
        define::<find_labelers::FindLabelers>,
        define::<forget::Forget>,
        define::<init::Init>,
        define::<load_sets::LoadSets>,
        define::<ozone_sync::OzoneSync>,
        define::<publish::Publish>,
        define::<read_repo::ReadRepo>,
        define::<recheck::Recheck>,
        define::<save_case::SaveCase>,
        define::<settings::ShowSettings>,
        define::<report::WriteReport>,
        define::<similar::Similar>,
        define::<status::Status>,
        define::<stop::Stop>,
        define::<drop_model::DropModel>,
        define::<suspects::Suspects>,
        define::<thresholds::Thresholds>,
        define::<train::Train>,
        define::<try_rules::TryRules>,
        define::<wait::Wait>,
        define::<watch::Watch>,
    ];
    all.into_iter().flat_map(|define| define(instance, &options)).collect()
}

pub fn register_scalars(connection: &duckdb::Connection, instance: &Instance) -> anyhow::Result<()> {
    let all = [
        register::<facets::Facets>,
        register::<hashes::Ahash>,
        register::<hashes::Hamming>,
        register::<hashes::Pdq>,
        register::<hashes::Phash>,
        register::<matching::Match<false>>,
        register::<matching::Match<true>>,
        register::<matching::MatchPdq>,
        register::<score::Embed>,
        register::<score::Explain>,
        register::<score::Score>,
        register::<text::IsMisleading>,
        register::<text::Normalize>,
    ];
    all.into_iter().try_for_each(|register| register(connection, &instance.pool))
}
