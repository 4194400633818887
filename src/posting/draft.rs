//! A post as its author asks for it, and the limits that can be checked without the network.

use crate::atproto::subject::{POST, parse_typed};
use crate::atproto::syntax::Actor;
use crate::atproto::{excerpt, fingerprint};
use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use unicode_segmentation::UnicodeSegmentation;
use url::Url;

const MAX_GRAPHEMES: usize = 300;
const MAX_TEXT_BYTES: usize = 3000;
const MAX_IMAGES: usize = 4;
const MAX_LANGS: usize = 3;

#[derive(Default)]
pub struct Draft {
    pub text: String,
    /// An AT URI or a `bsky.app` link.
    pub reply_to: Option<String>,
    /// Likewise.
    pub quote: Option<String>,
    pub images: Vec<Image>,
    pub link: Option<Url>,
    pub langs: Vec<String>,
    pub has_facets: bool,
}

pub struct Image {
    /// For errors.
    pub name: String,
    pub file: Bytes,
    pub alt: String,
}

/// A record as a person names it.
pub struct Target {
    pub actor: Actor,
    pub collection: String,
    pub rkey: String,
}

impl Target {
    pub fn parse(text: &str) -> Result<Self> {
        let (actor, path) = parse_typed(text)?;
        let (collection, rkey) = (path.trim_start_matches('/').split_once('/'))
            .with_context(|| format!("{} is an account; give a post's AT URI or bsky.app link", excerpt(text)))?;
        Ok(Self { actor, collection: collection.to_owned(), rkey: rkey.to_owned() })
    }

    pub fn parse_post(text: &str) -> Result<Self> {
        let target = Self::parse(text)?;
        ensure!(target.collection == POST, "{} is not a post", excerpt(text));
        Ok(target)
    }
}

impl Draft {
    pub fn check(&self) -> Result<()> {
        let (graphemes, bytes) = (self.text.graphemes(true).count(), self.text.len());
        ensure!(graphemes <= MAX_GRAPHEMES, "the text has {graphemes} graphemes, and a post may have {MAX_GRAPHEMES}");
        ensure!(
            bytes <= MAX_TEXT_BYTES,
            "the text has {bytes} bytes in its {graphemes} graphemes, and a post may have {MAX_TEXT_BYTES} bytes"
        );
        let (images, langs) = (self.images.len(), self.langs.len());
        ensure!(
            !self.text.trim().is_empty() || images > 0 || self.quote.is_some() || self.link.is_some(),
            "the text is empty, and there is no image, quote or link"
        );
        ensure!(images <= MAX_IMAGES, "there are {images} images, and a post may have {MAX_IMAGES}");
        ensure!(images == 0 || self.link.is_none(), "a post may have images or a link card, but not both");
        ensure!(langs <= MAX_LANGS, "langs has {langs} languages, and a post may have {MAX_LANGS}");
        for lang in &self.langs {
            ensure!(is_language(lang), "{} is not a language tag, such as en or pt-BR", excerpt(lang));
        }
        self.reply_to.as_deref().map(Target::parse_post).transpose().context("reply_to")?;
        self.quote.as_deref().map(Target::parse).transpose().context("quote")?;
        Ok(())
    }

    /// The same for the same arguments.
    pub fn fingerprint(&self) -> i64 {
        let [reply_to, quote] = [&self.reply_to, &self.quote].map(|target| target.as_deref().unwrap_or_default());
        let (link, langs) = (self.link.as_ref().map_or("", Url::as_str), self.langs.join(","));
        let facets = if self.has_facets { "facets" } else { "" };
        let mut parts =
            Vec::from([self.text.as_str(), reply_to, quote, link, langs.as_str(), facets].map(str::as_bytes));
        parts.extend(self.images.iter().flat_map(|image| [&image.file[..], image.alt.as_bytes()]));
        fingerprint(&parts)
    }
}

/// Only its outline is checked here. The PDS checks the rest.
fn is_language(tag: &str) -> bool {
    let is_subtag = |part: &str| (1..=8).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_alphanumeric());
    let language = tag.split('-').next().unwrap_or_default();
    language.len() <= 3 && language.bytes().all(|byte| byte.is_ascii_lowercase()) && tag.split('-').all(is_subtag)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fault(text: &str, count: usize) -> String {
        let draft = Draft { text: text.repeat(count), ..Draft::default() };
        draft.check().err().map(|why| why.to_string()).unwrap_or_default()
    }

    #[test]
    fn a_text_is_held_to_both_limits() {
        assert_eq!(fault("🇵🇹", 300), "");
        assert!(fault("🇵🇹", 301).contains("301 graphemes"));
        assert!(fault("👩\u{200d}🚀", 300).contains("3300 bytes"));
        assert!(fault(" ", 1).contains("empty"));
    }

    #[test]
    fn a_language_is_a_tag_and_not_a_name() {
        assert!(["en", "pt-BR", "zh-Hant-TW", "fil"].into_iter().all(is_language));
        assert!(!["english", "en_US", "en-", ""].into_iter().any(is_language));
    }
}
