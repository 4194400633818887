//! Writes `tracing` events to standard error. Each job has a level of its own, so there is no global subscriber.

use crate::atproto::datetime::Time;
use std::io::{IsTerminal, Write};
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::subscriber::Interest;
use tracing::{Dispatch, Event, Metadata, Subscriber, span};

/// Also takes the names that skywatch-tail's logger knew.
pub fn parse_level(text: &str) -> Result<LevelFilter, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "trace" | "debug" => Ok(LevelFilter::DEBUG),
        "info" => Ok(LevelFilter::INFO),
        "warn" | "warning" => Ok(LevelFilter::WARN),
        "error" | "fatal" => Ok(LevelFilter::ERROR),
        "off" | "silent" => Ok(LevelFilter::OFF),
        _ => Err("debug, info, warn, error or off"),
    }
}

/// A background job shares the terminal with a prompt, so there it writes errors only, unless debugging.
pub fn for_job(level: LevelFilter, in_background: bool) -> Dispatch {
    let on_terminal = std::io::stderr().is_terminal();
    let is_quiet = on_terminal && in_background && level != LevelFilter::DEBUG;
    Dispatch::new(Log { level: if is_quiet { level.min(LevelFilter::ERROR) } else { level }, on_terminal })
}

struct Log {
    level: LevelFilter,
    on_terminal: bool,
}

impl Subscriber for Log {
    fn register_callsite(&self, _: &'static Metadata<'static>) -> Interest {
        Interest::sometimes()
    }

    /// The events of libraries may hold URLs and headers, and so secrets.
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.is_event() && *metadata.level() <= self.level && metadata.target().starts_with("skywatch::")
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.level)
    }

    fn event(&self, event: &Event) {
        let (level, mut message) = (event.metadata().level().as_str().to_ascii_lowercase(), String::new());
        event.record(&mut |_: &Field, value: &dyn std::fmt::Debug| message += &format!("{value:?}"));
        let line = if self.on_terminal {
            // Text from the network must not reach the terminal as escape codes.
            format!("\r\x1b[Kskywatch {level}: {}\r\n", message.replace(char::is_control, " "))
        } else {
            format!("{}\n", serde_json::json!({ "time": Time::now().to_string(), "level": level, "message": message }))
        };
        // A closed pipe is no reason to stop capturing.
        let _ = std::io::stderr().write_all(line.as_bytes());
    }

    fn new_span(&self, _: &span::Attributes) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}
