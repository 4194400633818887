//! Builds the URLs of requests.

use url::Url;

/// The scheme, host and port, which hold no secret.
pub fn origin_of(url: &Url) -> String {
    url.origin().ascii_serialization()
}

/// `base` with more path segments. They are escaped, so text from the network cannot change the path.
pub fn url_under(base: &Url, segments: &[&str]) -> Url {
    let mut url = base.clone();
    url.set_query(None);
    if let Ok(mut path) = url.path_segments_mut() {
        path.pop_if_empty().extend(segments);
    }
    url
}

/// The URL of an XRPC method on the server at `base`.
pub fn xrpc_url<'a>(base: &Url, method: &str, parameters: impl IntoIterator<Item = (&'a str, &'a str)>) -> Url {
    let mut url = url_under(base, &["xrpc", method]);
    for (name, value) in parameters {
        url.query_pairs_mut().append_pair(name, value);
    }
    url
}
