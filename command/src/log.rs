//! Writes to standard error in the extension's two formats.

use serde::{Deserialize, Serialize};
use std::io::{IsTerminal, Write};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Line {
    time: String,
    level: String,
    message: String,
}

pub fn write(level: &str, message: &str) {
    let time = chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Millis, true);
    Line { time, level: level.into(), message: message.into() }.write();
}

impl Line {
    /// The log line that ends `text`, and what came before it. It is written in one piece, but can land in the middle of
    /// an error message.
    pub fn at_end_of(text: &str) -> Option<(&str, Self)> {
        let (before, line) = text.split_at(text.rfind(r#"{"time":""#)?);
        Some((before, serde_json::from_str(line).ok()?))
    }

    pub fn write(&self) {
        let text = if std::io::stderr().is_terminal() {
            format!("skywatch {}: {}\n", self.level, self.message.replace(char::is_control, " "))
        } else {
            serde_json::to_string(self).unwrap_or_default() + "\n"
        };
        // A closed pipe is no reason to stop the service.
        let _ = std::io::stderr().write_all(text.as_bytes());
    }
}
