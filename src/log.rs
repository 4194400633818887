//! Logging to standard error. Each job has its own level, so there is no global subscriber.

use crate::atproto::datetime::Time;
use std::fmt::Display;
use std::io::{IsTerminal, Write};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Debug,
    Info,
    Warn,
    Error,
    Off,
}

impl Level {
    /// Also takes the names that skywatch-tail's logger knew.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        match text.to_ascii_lowercase().as_str() {
            "trace" | "debug" => Ok(Self::Debug),
            "info" => Ok(Self::Info),
            "warn" | "warning" => Ok(Self::Warn),
            "error" | "fatal" => Ok(Self::Error),
            "off" | "silent" => Ok(Self::Off),
            _ => Err("debug, info, warn, error or off"),
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Log {
    level: Level,
    on_terminal: bool,
}

impl Log {
    /// A background job shares the terminal with a prompt, so there it writes errors only, unless debugging.
    pub fn new(level: Level, in_background: bool) -> Self {
        let on_terminal = std::io::stderr().is_terminal();
        let hushed = on_terminal && in_background && level != Level::Debug;
        Self { level: if hushed { level.max(Level::Error) } else { level }, on_terminal }
    }

    pub fn debug(self, message: impl Display) {
        self.write(Level::Debug, "debug", &message);
    }

    pub fn info(self, message: impl Display) {
        self.write(Level::Info, "info", &message);
    }

    pub fn warn(self, message: impl Display) {
        self.write(Level::Warn, "warn", &message);
    }

    pub fn error(self, message: impl Display) {
        self.write(Level::Error, "error", &message);
    }

    fn write(self, level: Level, name: &str, message: &dyn Display) {
        if level < self.level {
            return;
        }
        let line = if self.on_terminal {
            // Text from the network must not reach the terminal as escape codes.
            format!("\r\x1b[Kskywatch {name}: {}\r\n", message.to_string().replace(char::is_control, " "))
        } else {
            format!(
                "{}\n",
                serde_json::json!({ "time": Time::now().to_string(), "level": name, "message": message.to_string() })
            )
        };
        // A closed pipe is no reason to stop capturing.
        let _ = std::io::stderr().write_all(line.as_bytes());
    }
}
