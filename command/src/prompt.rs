//! The two prompts: our own, for a running service, and DuckDB's.

use anyhow::Result;
use rustyline::DefaultEditor;
use rustyline::error::ReadlineError;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

const TRY_NEXT: &str = "Try: FROM skywatch_jobs(); FROM labeled_posts_brief; FROM skywatch_help(); .quit";

/// DuckDB's CLI, which runs `setup` unseen, shows the results of `shown`, and stays open.
pub fn of_duckdb(mut command: Command, database: &Path, setup: &[String], shown: &[&str]) -> Command {
    let hint = format!(".print '{TRY_NEXT}'");
    let setup =
        [".bail on", ".mode trash"].into_iter().chain(setup.iter().map(String::as_str)).chain([".mode duckbox"]);
    let steps = setup.chain(shown.iter().copied()).chain([".bail off", &hint]);
    command.args(steps.flat_map(|step| ["-cmd", step])).arg(database);
    command
}

/// Hands each statement that is typed to `ask`, with a way to tell that Ctrl-C has come.
pub fn converse(ask: impl Fn(&str, &dyn Fn() -> bool) -> Result<bool>) -> Result<()> {
    let interrupted = Arc::new(AtomicBool::new(false));
    signal_hook::flag::register(signal_hook::consts::SIGINT, Arc::clone(&interrupted))?;
    let (mut editor, mut sql) = (DefaultEditor::new()?, String::new());
    println!("{TRY_NEXT}");
    loop {
        match editor.readline(if sql.is_empty() { "skywatch> " } else { "     ...> " }) {
            Ok(line) if sql.is_empty() && [".quit", ".exit"].contains(&line.trim().trim_end_matches(';')) => {
                return Ok(());
            }
            Ok(line) if sql.is_empty() && line.trim().is_empty() => {}
            Ok(line) => sql += &(line + "\n"),
            Err(ReadlineError::Interrupted) => sql.clear(),
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(error.into()),
        }
        if is_complete(&sql) || sql.starts_with('.') {
            editor.add_history_entry(sql.trim_end())?;
            interrupted.store(false, SeqCst);
            if let Err(error) = ask(&std::mem::take(&mut sql), &|| interrupted.load(SeqCst)) {
                eprintln!("skywatch: {error:#}");
            }
        }
    }
}

/// Whether it ends in a semicolon that is in no quotes and no comment.
fn is_complete(sql: &str) -> bool {
    const PAIRS: [(&str, &str); 5] = [("'", "'"), ("\"", "\""), ("$$", "$$"), ("--", "\n"), ("/*", "*/")];
    let (mut rest, mut has_ended) = (sql.trim_start(), false);
    while let Some(next) = rest.chars().next() {
        let pair = PAIRS.iter().find(|(open, _)| rest.starts_with(open));
        if !pair.is_some_and(|(open, _)| ["--", "/*"].contains(open)) {
            has_ended = next == ';';
        }
        rest = match pair.map(|(open, close)| rest[open.len()..].split_once(close)) {
            Some(None) => return false,
            Some(Some((_, after))) => after,
            None => &rest[next.len_utf8()..],
        }
        .trim_start();
    }
    has_ended
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_semicolon_in_the_open_ends_a_statement() {
        for sql in
            ["FROM t;\n", "SELECT 'it''s;', \"a;\"; -- it's done\n", "SELECT $$;\n$$ /* ' */;\n", "SELECT 'ü';\n"]
        {
            assert!(is_complete(sql), "{sql}");
        }
        for sql in
            ["", "FROM t\n", "SELECT 'a;\n", "SELECT $$ a;\n", "SELECT 1 -- ;\n", "SELECT 1; SELECT 2\n", "; /* ;\n"]
        {
            assert!(!is_complete(sql), "{sql}");
        }
    }
}
