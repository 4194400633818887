//! The protocol's own test files, from bluesky-social/atproto-interop-tests (`interop`) and
//! bluesky-social/indigo (`indigo`). They are not part of this repository, so the tests are ignored unless asked for.

use crate::atproto::blob_ref::BlobRef;
use crate::atproto::cbor::Reader;
use crate::atproto::cid::{Cid, dag_cbor};
use crate::atproto::datetime::Time;
use crate::atproto::did_document::DidDocument;
use crate::atproto::json::from_cbor;
use crate::atproto::key::PublicKey;
use crate::atproto::label::Label;
use crate::atproto::record::Record;
use crate::atproto::syntax::{Actor, AtUri, Did, Handle, is_nsid, is_record_key};
use crate::atproto::tree::layer_of;
use base64::Engine;
use serde_json::Value;
use std::path::{Path, PathBuf};

fn read(name: &str) -> Vec<u8> {
    let usual = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data/public");
    let file = std::env::var_os("ATPROTO_FIXTURES").map_or_else(usual, PathBuf::from).join(name);
    std::fs::read(&file)
        .unwrap_or_else(|why| panic!("cannot read {}: {why}; ATPROTO_FIXTURES names its folder", file.display()))
}

fn json(name: &str) -> Value {
    serde_json::from_slice(&read(name)).unwrap()
}

fn list(name: &str) -> Vec<Value> {
    let cases = json(name).as_array().unwrap().clone();
    assert!(!cases.is_empty(), "{name} has no cases");
    cases
}

fn lines(name: &str) -> Vec<String> {
    let text = String::from_utf8(read(&format!("interop/syntax/{name}.txt"))).unwrap();
    let is_case = |line: &&str| !line.is_empty() && !line.starts_with("# ") && *line != "#";
    let cases: Vec<String> = text.lines().filter(is_case).map(str::to_owned).collect();
    assert!(!cases.is_empty(), "{name} has no cases");
    cases
}

fn base64(value: &Value) -> Vec<u8> {
    base64::engine::general_purpose::STANDARD_NO_PAD.decode(value.as_str().unwrap().trim_end_matches('=')).unwrap()
}

#[test]
#[ignore = "needs the files in ATPROTO_FIXTURES"]
fn identifiers() {
    type Accepts = fn(&str) -> bool;
    let kinds: [(&str, Accepts); 6] = [
        ("did", |text| Did::parse(text).is_ok()),
        ("handle", |text| Handle::parse(text).is_ok()),
        ("atidentifier", |text| Actor::parse(text).is_ok()),
        ("aturi", |text| AtUri::parse(text).is_ok()),
        ("nsid", is_nsid),
        ("recordkey", is_record_key),
    ];
    for (kind, accepts) in kinds {
        for (file, expected) in [("valid", true), ("invalid", false)] {
            for line in lines(&format!("{kind}_syntax_{file}")) {
                assert_eq!(accepts(&line), expected, "{kind} {line:?}");
            }
        }
    }
}

/// The valid ones are checked for their alphabet only, and several decode to nothing.
#[test]
#[ignore = "needs the files in ATPROTO_FIXTURES"]
fn cids() {
    for line in lines("cid_syntax_valid").iter().filter(|line| line.starts_with("bafy") || line.starts_with("zdj7")) {
        assert!(Cid::parse(line).unwrap().sha256().is_some(), "{line}");
    }
    // Old blobs may have a version 0 CID, which starts with Qm.
    for line in lines("cid_syntax_invalid").iter().filter(|line| !line.starts_with("Qm")) {
        assert!(Cid::parse(line).is_err(), "{line:?}");
    }
}

/// Near misses are read on purpose, since a label is not worth losing over its spelling. They must not be misread.
#[test]
#[ignore = "needs the files in ATPROTO_FIXTURES"]
fn datetimes() {
    for line in lines("datetime_syntax_valid") {
        assert!(Time::parse(&line).is_ok(), "{line}");
    }
    for line in lines("datetime_parse_invalid") {
        assert!(Time::parse(&line).is_err(), "{line}");
    }
    for (line, time) in lines("datetime_syntax_invalid").iter().filter_map(|line| Some((line, Time::parse(line).ok()?)))
    {
        let digits = |text: &str| {
            text.split(|c: char| !c.is_ascii_digit())
                .filter_map(|part| part.parse::<u32>().ok())
                .take(6)
                .collect::<Vec<_>>()
        };
        assert_eq!(digits(&time.to_string()), digits(line), "{line}");
    }
}

#[test]
#[ignore = "needs the files in ATPROTO_FIXTURES"]
fn data_model() {
    for case in list("interop/data-model/data-model-fixtures.json") {
        let encoded = base64(&case["cbor_base64"]);
        assert_eq!(dag_cbor(&case["json"]), encoded);
        assert_eq!(Cid::of_record(&case["json"]).to_string(), case["cid"]);
        assert_eq!(Reader(&encoded).item().unwrap().0, encoded);
    }
    // Records are kept whether they are valid or not, so each must have a CID and yield no bogus blob.
    for case in ["valid", "invalid"].iter().flat_map(|file| list(&format!("interop/data-model/data-model-{file}.json")))
    {
        let record = Record::checked(None, &case["json"].to_string()).unwrap();
        assert!(BlobRef::find_all(&record.value).iter().all(|blob| Cid::parse(&blob.cid).is_ok()), "{case}");
    }
    for bytes in ["feedpost_record", "post_richtext_link"].map(|name| read(&format!("indigo/{name}.cbor"))) {
        let [kind] = Reader(&bytes).fields(["$type"]).unwrap();
        assert_eq!(kind.unwrap().text(), Some("app.bsky.feed.post"));
    }
}

#[test]
#[ignore = "needs the files in ATPROTO_FIXTURES"]
fn json_forms() {
    let read_back = |cbor: &[u8]| serde_json::from_str::<Value>(&from_cbor(cbor).unwrap()).unwrap();
    for case in list("interop/data-model/data-model-fixtures.json") {
        assert_eq!(read_back(&base64(&case["cbor_base64"])), case["json"]);
    }
    for case in ["valid", "invalid"].iter().flat_map(|file| list(&format!("interop/data-model/data-model-{file}.json")))
    {
        let encoded = dag_cbor(&case["json"]);
        assert_eq!(dag_cbor(&read_back(&encoded)), encoded, "{case}");
    }
}

#[test]
#[ignore = "needs the files in ATPROTO_FIXTURES"]
fn tree_layers() {
    for case in list("interop/mst/key_heights.json") {
        assert_eq!(case["height"], layer_of(case["key"].as_str().unwrap().as_bytes()), "{case}");
    }
}

#[test]
#[ignore = "needs the files in ATPROTO_FIXTURES"]
fn signatures() {
    for case in list("interop/crypto/signature-fixtures.json") {
        let text = |name: &str| case[name].as_str().unwrap();
        let key = PublicKey::from_multikey(text("publicKeyDid")).unwrap();
        assert_eq!(PublicKey::from_method(text("didDocSuite"), text("publicKeyMultibase")).as_ref(), Ok(&key));
        assert_eq!(
            key.verifies(&base64(&case["messageBase64"]), &base64(&case["signatureBase64"])),
            case["validSignature"],
            "{}",
            text("comment")
        );
    }
}

#[test]
#[ignore = "needs the files in ATPROTO_FIXTURES"]
fn a_production_label() {
    let case = json("indigo/signed_label.json");
    let label = Label::decode(&dag_cbor(&case["label"])).unwrap();
    assert!(
        PublicKey::from_multikey(case["key"].as_str().unwrap()).unwrap().verifies(&label.signed, &label.sig.unwrap())
    );
}

#[test]
#[ignore = "needs the files in ATPROTO_FIXTURES"]
fn real_posts_match_their_cids() {
    let capture = json("indigo/capture_atprotocom.json");
    let posts = capture["postRecords"].as_array().unwrap();
    assert_eq!(posts.len(), 20);
    for post in posts {
        // Those with a mention were not captured byte for byte: other encoders find another CID for them too.
        let json = post["value"].to_string();
        assert_eq!(
            Record::checked(post["cid"].as_str(), &json).is_ok(),
            !json.contains("facet#mention"),
            "{}",
            post["uri"]
        );
    }
}

#[test]
#[ignore = "needs the files in ATPROTO_FIXTURES"]
fn did_documents() {
    for document in
        ["did_plc_doc", "did_plc_doc_legacy", "did_web_doc"].map(|name| json(&format!("indigo/{name}.json")))
    {
        let parsed = DidDocument::parse(&Did::parse(document["id"].as_str().unwrap()).unwrap(), &document).unwrap();
        let pds = document["service"]
            .as_array()
            .unwrap()
            .iter()
            .find(|service| service["type"] == "AtprotoPersonalDataServer");
        assert_eq!(parsed.pds.as_deref(), pds.and_then(|service| service["serviceEndpoint"].as_str()));
        assert!(DidDocument::parse(&Did::parse("did:plc:other").unwrap(), &document).is_err());
    }
}
