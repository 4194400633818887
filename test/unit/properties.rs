//! Seeded property tests.

use crate::atproto::datetime::Time;
use crate::atproto::fixed_key::FixedKey;
use crate::atproto::key::PublicKey;
use crate::atproto::label::{Label, LabelsBody};
use crate::{dotenv, invariants};
use ciborium::{Value, cbor};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use sha2::{Digest, Sha256};
use std::path::Path;

fn encode(value: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).unwrap();
    bytes
}

/// In canonical order, with no signature.
fn label_fields() -> impl Strategy<Value = Vec<(Value, Value)>> {
    (any::<Option<bool>>(), ".{0,60}", ".{0,30}", 0..4_000_000_000i64).prop_map(|(neg, uri, val, seconds)| {
        let cts = Time(seconds * 1_000_000).to_string();
        let fields = [
            ("cts", Some(cts.into())),
            ("neg", neg.map(Value::from)),
            ("src", Some("did:plc:abc".into())),
            ("uri", Some(uri.into())),
            ("val", Some(val.into())),
        ];
        fields.into_iter().filter_map(|(name, value)| Some((name.into(), value?))).collect()
    })
}

/// The fuzzer's starting inputs, which are synthetic.
fn seeds(target: &str) -> Vec<Vec<u8>> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("test/fuzz/seeds").join(target);
    let mut paths: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths.iter().map(|path| std::fs::read(path).unwrap()).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn damaged_input_breaks_no_parser(damage in vec(any::<(prop::sample::Index, u8)>(), 0..4), cut in any::<Option<prop::sample::Index>>()) {
        for (target, invariant) in invariants::ALL {
            for mut bytes in seeds(target) {
                damage.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
                invariant(&bytes[..cut.map_or(bytes.len(), |cut| cut.index(bytes.len()))]);
            }
        }
    }

    #[test]
    fn signed_bytes_ignore_order_nulls_and_unknown_fields((fields, mut sent) in label_fields().prop_flat_map(|fields| (Just(fields.clone()), Just(fields).prop_shuffle()))) {
        sent.extend([("exp".into(), Value::Null), ("$type".into(), "x".into()), ("sig".into(), Value::Bytes(vec![7; 64]))]);
        prop_assert_eq!(Label::decode(&encode(&Value::Map(sent))).unwrap().signed, encode(&Value::Map(fields)));
    }

    #[test]
    fn unreadable_labels_spare_their_neighbours(labels in vec(prop::option::of(label_fields()), 0..10)) {
        let item = |fields: &Option<_>| fields.clone().map_or_else(|| cbor!({ "src" => [1, { "deep" => [] }] }).unwrap(), Value::Map);
        let bytes = encode(&cbor!({ "labels" => labels.iter().map(item).collect::<Vec<_>>(), "seq" => 9 }).unwrap());
        let (body, good) = (LabelsBody::decode(&bytes), labels.iter().flatten().count());
        prop_assert_eq!((body.seq, body.labels.len(), body.unreadable.len(), body.fault), (Some(9), good, labels.len() - good, None));
    }

    #[test]
    fn tables_and_libsecp256k1_agree(damage in vec(prop::option::of(any::<(prop::sample::Index, u8)>()), 1..6), message in vec(any::<u8>(), 0..40)) {
        let secret = secp256k1::SecretKey::from_secret_bytes([7; 32]).unwrap();
        let key = PublicKey::K256(secp256k1::PublicKey::from_secret_key(&secret));
        let sign = |message: &[u8]| secp256k1::ecdsa::sign(secp256k1::Message::from_digest(Sha256::digest(message).into()), &secret).serialize_compact();
        let mut cases = vec![(message.clone(), vec![0; 64]), (message.clone(), vec![255; 64]), (message.clone(), vec![1; 63]), (vec![9; 41], sign(&message).to_vec())];
        let low = sign(&message);
        let high_s = secp256k1::SecretKey::from_secret_bytes(low[32..].try_into().unwrap()).unwrap().negate().to_secret_bytes();
        cases.push((message.clone(), [&low[..32], &high_s].concat()));
        for (number, damage) in damage.iter().enumerate() {
            let message = [&message[..], &[number as u8]].concat();
            let mut signature = sign(&message).to_vec();
            damage.iter().for_each(|(at, bits)| *at.get_mut(&mut signature) ^= bits);
            cases.push((message, signature));
        }
        let cases: Vec<(&[u8], &[u8])> = cases.iter().map(|(message, signature)| (&message[..], &signature[..])).collect();
        let expected: Vec<bool> = cases.iter().map(|(message, signature)| key.verifies(message, signature)).collect();
        prop_assert_eq!(FixedKey::cached(&key).unwrap().verify_all(&cases), expected);
    }

    #[test]
    fn any_offset_names_the_same_instant(micros in -30_000_000_000_000_000..200_000_000_000_000_000i64, minutes in -1439..1439i32) {
        let zone = chrono::FixedOffset::east_opt(minutes * 60).unwrap();
        let text = chrono::DateTime::from_timestamp_micros(micros).unwrap().with_timezone(&zone).to_rfc3339();
        prop_assert_eq!(Time::parse(&text), Ok(Time(micros)));
    }

    #[test]
    fn a_password_survives_any_way_of_saving(password in "[a-zA-Z0-9$#=%&!\\\\äß-]{0,12}[a-z]", quote in "['\"]?", before in "(export )? ?", after in "( # why)?\r?\n?") {
        let entries = dotenv::parse(format!("{before}BSKY_PASSWORD={quote}{password}{quote}{after}").as_bytes());
        prop_assert_eq!(entries, [dotenv::Entry { name: "BSKY_PASSWORD".into(), value: Ok(password), line: 1 }]);
    }
}
