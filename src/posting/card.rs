//! Makes a link card from a page's own tags.

use crate::net::Page;
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use html5gum::{DefaultEmitter, Token, Tokenizer};
use std::collections::HashMap;
use url::Url;

const MAX_TITLE_CHARACTERS: usize = 300;
const MAX_DESCRIPTION_CHARACTERS: usize = 1000;

#[derive(Debug, PartialEq)]
pub struct Card {
    pub title: String,
    pub description: String,
    pub image: Option<Url>,
}

impl Card {
    /// Open Graph tags come first. A page with no title goes by its host.
    pub fn of(page: &Page) -> Self {
        let tags = tags(&decode(page));
        let first = |names: &[&str]| names.iter().find_map(|name| tags.get(*name)).map(String::as_str);
        let title = first(&["og:title", "twitter:title", "<title>", "title"]).or(page.url.host_str());
        let description = first(&["og:description", "twitter:description", "description"]);
        let image = first(&["og:image", "og:image:url", "og:image:secure_url", "twitter:image"]);
        Self {
            title: title.unwrap_or_default().chars().take(MAX_TITLE_CHARACTERS).collect(),
            description: description.unwrap_or_default().chars().take(MAX_DESCRIPTION_CHARACTERS).collect(),
            image: image.and_then(|image| page.url.join(image).ok()),
        }
    }
}

fn decode(page: &Page) -> String {
    let named = |name: &str| Encoding::for_label(name.trim_matches(['"', '\'', ' ']).as_bytes());
    let in_type = |kind: &str| named(kind.to_ascii_lowercase().split_once("charset=")?.1.split(';').next()?);
    let in_page = || {
        let tags = tags(&String::from_utf8_lossy(&page.bytes));
        let declared = tags.get("<charset>").and_then(|name| named(name));
        // A page whose tags can be read as ASCII is not in UTF-16, whatever it says.
        declared.or_else(|| in_type(tags.get("content-type")?)).map(Encoding::output_encoding)
    };
    // The page may have been cut off inside a character.
    let is_other = str::from_utf8(&page.bytes).is_err_and(|why| why.error_len().is_some());
    let encoding = in_type(&page.content_type).or_else(in_page).unwrap_or(if is_other { WINDOWS_1252 } else { UTF_8 });
    encoding.decode(&page.bytes).0.into_owned()
}

/// The first text of each `meta` name, and those of `<title>` and `<charset>`, each on one line.
fn tags(html: &str) -> HashMap<String, String> {
    let (mut tags, mut title) = (HashMap::new(), None::<Vec<u8>>);
    let mut keep = |name: &[u8], text: &[u8]| {
        let line = Vec::from_iter(String::from_utf8_lossy(text).split_whitespace()).join(" ");
        if !line.is_empty() {
            tags.entry(String::from_utf8_lossy(name).to_ascii_lowercase()).or_insert(line);
        }
    };
    // Otherwise markup inside a script would count.
    let mut emitter = DefaultEmitter::<()>::default();
    emitter.naively_switch_states(true);
    for token in Tokenizer::new_with_emitter(html, emitter).flatten() {
        match token {
            Token::StartTag(tag) if tag.name.0 == b"title" => title = Some(Vec::new()),
            Token::String(text) => title.iter_mut().for_each(|title| title.extend_from_slice(&text.value.0)),
            Token::EndTag(_) => keep(b"<title>", &title.take().unwrap_or_default()),
            Token::StartTag(tag) if tag.name.0 == b"meta" => {
                let attribute = |name: &str| tag.attributes.get(name.as_bytes()).map(|found| found.value.0.as_slice());
                keep(b"<charset>", attribute("charset").unwrap_or_default());
                for name in ["property", "name", "http-equiv"].into_iter().filter_map(attribute) {
                    keep(name, attribute("content").unwrap_or_default());
                }
            }
            _ => {}
        }
    }
    tags
}

#[cfg(test)]
mod tests {
    use super::*;

    fn card(content_type: &str, html: &[u8]) -> Card {
        let url = Url::parse("https://site.test/news/one").unwrap();
        Card::of(&Page { url, content_type: content_type.into(), bytes: html.to_vec() })
    }

    #[test]
    fn open_graph_tags_come_first() {
        let html = br#"<script>"<meta property='og:title' content='No'>"</script><title>Plain</title>
            <META content="Tom &amp;
            Jerry" property="og:title"><meta name=description content=Short><meta property=og:image content=../a.png>"#;

        let Card { title, description, image } = card("text/html", html);

        assert_eq!([title, description], ["Tom & Jerry", "Short"]);
        assert_eq!(image.unwrap().as_str(), "https://site.test/a.png");
    }

    #[test]
    fn a_title_is_read_in_the_encoding_of_its_page() {
        assert_eq!(card("text/html; charset=KOI8-R", b"<title>\xc4\xc1</title>").title, "да");
        assert_eq!(card("", b"<meta charset=windows-1251><title>\xe4\xe0</title>").title, "да");
        assert_eq!(card("", b"<title>caf\xe9</title>").title, "café");
        assert_eq!(card("application/pdf", b"%PDF-1.7").title, "site.test");
    }
}
