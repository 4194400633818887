"""DID documents for accounts whose servers publish none."""


def document(did, handle, pds, labeler=None, label_key=None):
    services = [("#atproto_pds", "AtprotoPersonalDataServer", pds), ("#atproto_labeler", "AtprotoLabeler", labeler)]
    key = {"id": f"{did}#atproto_label", "type": "Multikey", "controller": did, "publicKeyMultibase": label_key}
    return {
        "id": did,
        "alsoKnownAs": [f"at://{handle}"],
        "verificationMethod": [key] if label_key else [],
        "service": [{"id": name, "type": kind, "serviceEndpoint": url} for name, kind, url in services if url],
    }
