//! What an account does through its PDS to become a labeler, or to speak to one.

use crate::plc;
use crate::server::Call;
use crate::world::World;
use crate::xrpc::{Answer, Refusal};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

/// What the email would hold.
const EMAILED_TOKEN: &str = "SYNTH-TOKEN";

pub fn answer(world: &mut World, call: &Call, method: &str) -> Answer {
    let did = call.token.as_ref().and_then(|token| world.token_owners.get(token)).cloned();
    let did = did.ok_or_else(|| Refusal::unauthorized("Authentication Required"))?;
    let (mut data, body) = (plc::data(world, &did).unwrap(), &call.body);
    let traits = &mut world.accounts.get_mut(&did).unwrap().traits;
    match method {
        "identity.requestPlcOperationSignature" => traits["email_token"] = EMAILED_TOKEN.into(),
        "identity.signPlcOperation" if traits["email_token"].is_null() || traits["email_token"] != body["token"] => {
            return Err(Refusal::new(400, "InvalidToken", "Token is invalid"));
        }
        "identity.signPlcOperation" => {
            traits["email_token"] = Value::Null;
            for map in ["verificationMethods", "services"].into_iter().filter(|map| body[*map].is_object()) {
                data[map] = body[map].clone();
            }
            return Ok(json!({ "operation": data }));
        }
        _ => {
            let operation = &body["operation"];
            if ["/verificationMethods/atproto", "/services/atproto_pds"]
                .iter()
                .any(|own| operation.pointer(own) != data.pointer(own))
            {
                return Err(Refusal::invalid("Incorrect signing key or endpoint"));
            }
            traits["operations"] =
                traits["operations"].as_array().into_iter().flatten().chain([operation]).cloned().collect();
        }
    }
    Ok(Value::Null)
}

/// A JWT of the script's `header` and `claims`, signed with the account's key.
pub fn service_token(world: &World, did: &str, script: &Value) -> Value {
    let key = world.signing_key(did);
    let signed = ["header", "claims"].map(|part| URL_SAFE_NO_PAD.encode(script[part].to_string())).join(".");
    let signature = key.sign(signed.as_bytes());
    let signature = if script["high_s"] == true { key.with_high_s(signature) } else { signature };
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature)).into()
}
