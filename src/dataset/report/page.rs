//! Fills in the templates. Every value is escaped on its way into the page, except the style sheet.

use super::figures;
use anyhow::Result;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use minijinja::{AutoEscape, Environment, UndefinedBehavior, Value};
use sha2::{Digest, Sha256};

const STYLE: &str = include_str!("templates/style.css");

macro_rules! templates {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("templates/", $name, ".html")))),*] };
}

/// The whole page, from the values that its templates name. One that is missing is an error.
pub fn render(values: Value) -> Result<String> {
    let mut templates = Environment::new();
    templates.set_auto_escape_callback(|_| AutoEscape::Html);
    templates.set_undefined_behavior(UndefinedBehavior::Strict);
    templates.set_trim_blocks(true);
    templates.set_lstrip_blocks(true);
    templates.set_keep_trailing_newline(true);
    templates.add_global("style", Value::from_safe_string(STYLE.to_owned()));
    templates.add_global("style_digest", STANDARD.encode(Sha256::digest(STYLE)));
    figures::add_filters(&mut templates);
    for (name, source) in templates!(
        "page",
        "parts",
        "summary",
        "timeline",
        "retractions",
        "lifetimes",
        "delays",
        "agreement",
        "gone",
        "content",
        "clusters",
        "rules"
    ) {
        templates.add_template(name, source)?;
    }
    Ok(templates.get_template("page")?.render(values)?)
}
