//! The languages in which the text in images is read.

use super::sources::Allowed;
use super::values::boolean;

const LONGEST: usize = 120;

/// Tesseract's names, joined by `+`. They are held inline, so that the settings of rules can be copied.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Languages {
    bytes: [u8; LONGEST],
    length: usize,
}

impl Languages {
    /// `None` for false, and English for true.
    pub fn parse(text: &str) -> Result<Option<Self>, Allowed> {
        let text = match boolean(text) {
            Ok(false) => return Ok(None),
            Ok(true) => "eng",
            Err(_) => text,
        };
        // A name is a file's, and an argument of the program, so it must pass for neither another folder nor an option.
        let is_name = |name: &&str| {
            name.starts_with(|first: char| first.is_ascii_alphabetic())
                && name.chars().all(|next| next.is_ascii_alphanumeric() || matches!(next, '_' | '-' | '/'))
        };
        let names = Vec::from_iter(text.split(['+', ',']).map(str::trim));
        let (joined, mut bytes) = (names.join("+"), [0; LONGEST]);
        if joined.len() > LONGEST || !names.iter().all(is_name) {
            return Err("false, true, or Tesseract's languages, such as eng or eng+deu");
        }
        bytes[..joined.len()].copy_from_slice(joined.as_bytes());
        Ok(Some(Self { bytes, length: joined.len() }))
    }

    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.bytes[..self.length]).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn true_is_english_and_names_are_joined_by_plus() {
        let parsed = |text: &str| Languages::parse(text).unwrap().map(|languages| languages.as_str().to_owned());
        assert_eq!(parsed("off"), None);
        assert_eq!(parsed("TRUE").as_deref(), Some("eng"));
        assert_eq!(parsed("eng, chi_sim+script/Latin").as_deref(), Some("eng+chi_sim+script/Latin"));
    }

    #[test]
    fn an_option_or_a_path_is_no_language() {
        for text in ["-c", "eng+", "../eng", "/eng", "eng deu", "eng;ls", &"a".repeat(LONGEST + 1)] {
            assert!(Languages::parse(text).is_err(), "{text}");
        }
    }
}
