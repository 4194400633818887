//! Judges whether the text of a link names another site than the link leads to.

use super::{letters, look_alikes};
use url::{Host, Url};

/// These end a file's name more often than a host's.
const FILE_ENDINGS: [&str; 12] = ["cc", "java", "md", "ml", "mov", "ps", "py", "rs", "sh", "so", "tf", "zip"];
/// Set aside by RFC 2606, and so on no list of suffixes.
const RESERVED: [&str; 3] = ["example", "invalid", "test"];
/// A text that is cut after one of these looks like a whole host.
const FAMILIAR: [&str; 5] = ["com", "edu", "gov", "net", "org"];

/// What a link's text says of where it leads.
struct Claim {
    host: String,
    /// It has a scheme, a `www.`, a path or a mailbox, and so is no file's name.
    is_address: bool,
    is_cut: bool,
}

impl Claim {
    fn read(text: &str) -> Option<Self> {
        let seen: String = text.chars().filter(|character| !letters::of(&character.to_string()).is_empty()).collect();
        let text = seen.trim().trim_matches(|character| "[]()<>\"'“”«»,;!?".contains(character));
        // A name such as @user@host is no address, and bridges link it to a page of their own.
        if text.contains(char::is_whitespace) || text.starts_with('@') {
            return None;
        }
        let whole = text.trim_end_matches("...").trim_end_matches('…');
        let rest = whole.split_once("://").map_or(whole, |(_, rest)| rest);
        let authority = rest.split(['/', '?', '#', '\\']).next()?;
        let name = authority.rsplit('@').next()?.split(':').next()?;
        let is_cut = whole.len() < text.len() && authority.len() == rest.len();
        let host = host_as_seen(name)?;
        Some(Self { is_address: name.len() < whole.len() || host.starts_with("www."), host: bare(&host), is_cut })
    }

    fn ending(&self) -> &str {
        self.host.rsplit('.').next().unwrap_or_default()
    }

    fn names_a_host(&self) -> bool {
        let is_known = psl::suffix(self.host.as_bytes()).is_some_and(|suffix| suffix.is_known());
        self.host.contains('.')
            && (is_known || RESERVED.contains(&self.ending()))
            && (self.is_address || !FILE_ENDINGS.contains(&self.ending()))
    }
}

/// The host that a reader takes the name for, in ASCII. One with look-alike letters is not the one that it spells.
fn host_as_seen(name: &str) -> Option<String> {
    let written = letters::of(name);
    let mut seen = written.clone();
    look_alikes::unify_words(&mut seen);
    if seen.iter().any(|letter| letter.base.is_ascii_alphabetic()) {
        look_alikes::read_whole_words_as_latin(&mut seen);
    }
    let name = if seen == written { name.to_owned() } else { seen.iter().map(|letter| letter.base).collect() };
    if let Host::Domain(host) = Host::parse(&name).ok()? { Some(host) } else { None }
}

fn bare(host: &str) -> String {
    host.trim_start_matches("www.").trim_end_matches('.').to_ascii_lowercase()
}

fn host_of(link: &str) -> Option<String> {
    let link = link.trim();
    let url = Url::parse(link).or_else(|_| Url::parse(&format!("https://{link}"))).ok()?;
    match url.scheme() {
        "mailto" => Some(bare(&Host::parse(url.path().rsplit_once('@')?.1).ok()?.to_string())),
        _ => url.host_str().map(bare),
    }
}

fn site_of(host: &str) -> &str {
    psl::domain_str(host).unwrap_or(host)
}

/// Whether `text` is one word that reads as an address, and `link` leads to another site.
pub fn is_misleading(text: &str, link: &str) -> bool {
    let (Some(claim), Some(actual)) = (Claim::read(text), host_of(link)) else { return false };
    if claim.is_cut && actual.starts_with(&claim.host) {
        let hides_the_site = claim.host.len() < actual.len() - site_of(&actual).len();
        return hides_the_site
            && claim.host.contains('.')
            && [&FAMILIAR[..], &RESERVED].concat().contains(&claim.ending());
    }
    let is_within = |inner: &str, outer: &str| inner.strip_suffix(outer).is_some_and(|rest| rest.ends_with('.'));
    claim.names_a_host()
        && site_of(&claim.host) != site_of(&actual)
        && !is_within(&actual, &claim.host)
        && !is_within(&claim.host, &actual)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_honest_link_is_left_alone() {
        let cases = [
            ("main.dart", "https://github.com/a/b/main.dart"),
            ("README.md", "https://github.com/a/b"),
            ("Node.js", "https://nodejs.org"),
            ("v1.2.3", "https://github.com"),
            ("help@bank.example", "mailto:help@bank.example?subject=hi"),
            ("help@bank.example", "https://www.bank.example/contact"),
            ("@user@social.example", "https://bridge.test/user"),
            ("www.averylongna...", "https://www.averylongname.example/page"),
            ("news.shop.co…", "https://news.shop.co.uk/a"),
            ("my-long-blog.at...", "https://my-long-blog.athens.example"),
            ("bank.example/a/lo...", "https://bank.example/a/long"),
            ("Bank.Example.", "https://login.bank.example"),
            ("bücher.example", "https://xn--bcher-kva.example"),
            ("пример.рф", "https://пример.рф/"),
            ("see bank.example", "https://other.test"),
        ];
        assert_eq!(cases.map(|(text, link)| is_misleading(text, link).then_some(text)), [None; 15]);
    }

    #[test]
    fn a_link_that_leads_elsewhere_is_found() {
        let cases = [
            ("bank.example", "https://evil.test"),
            ("[https://bank.example/login]", "https://bank.example@evil.test/login"),
            ("help@bank.example", "https://evil.test"),
            ("help@bank.example", "mailto:help@evil.test"),
            ("bаnk.example", "https://evil.test"),
            ("bаnk.example", "https://bаnk.example"),
            ("ｂａｎｋ.exa\u{200b}mple", "https://evil.test"),
            ("bank.com...", "https://bank.com.evil.test"),
            ("bank.example/lo...", "https://notbank.example/login"),
            ("https://docs.rs", "http://192.0.2.1"),
            ("a.github.io", "https://b.github.io"),
        ];
        assert_eq!(cases.map(|(text, link)| (!is_misleading(text, link)).then_some(text)), [None; 11]);
    }
}
