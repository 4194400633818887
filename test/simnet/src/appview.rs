//! The AppView.

use crate::profiles;
use crate::server::{Call, error, not_implemented, ok};
use crate::world::World;
use crate::xrpc::respond;
use axum::response::Response;
use serde_json::json;

pub fn answer(world: &World, call: &Call) -> Response {
    match call.path.as_str() {
        "/xrpc/app.bsky.feed.getPosts" => get_posts(world, call),
        "/xrpc/app.bsky.actor.getProfiles" => respond(profiles::get_profiles(world, call)),
        "/xrpc/app.bsky.graph.getRelationships" => respond(profiles::get_relationships(world, call)),
        "/xrpc/com.atproto.identity.resolveHandle" => resolve_handle(world, call),
        _ => not_implemented(),
    }
}

pub fn resolve_handle(world: &World, call: &Call) -> Response {
    match call.parameter("handle").and_then(|handle| world.handles.get(handle)) {
        Some(did) => ok(json!({ "did": did })),
        None => error(400, "HandleNotFound", "Unable to resolve handle"),
    }
}

fn get_posts(world: &World, call: &Call) -> Response {
    let uris = call.parameters("uris");
    let invalid = |why: String| error(400, "InvalidRequest", &format!("Invalid app.bsky.feed.getPosts params: {why}"));
    if uris.len() > 25 {
        return invalid(format!("array too big (maximum 25, got {})", uris.len()));
    }
    if let Some(uri) = uris.iter().find(|uri| !uri.starts_with("at://") || uri.contains(' ')) {
        return invalid(format!("Invalid at-uri (got \"{uri}\")"));
    }
    let view = |uri: &&str| {
        let did = uri.split('/').nth(2).filter(|_| uri.contains("/app.bsky.feed.post/"))?;
        let account = world.account(did).filter(|account| account.status.is_none())?;
        let version = world.record(uri)?.on_appview?;
        let author = profiles::basic(world, call, did, &account);
        let mut labels = profiles::accepted_labels(world, call, uri);
        labels.extend(profiles::self_labels(did, uri, &version));
        Some(
            json!({ "uri": uri, "cid": version.cid, "author": author, "record": *version.value, "likeCount": 0, "labels": labels }),
        )
    };
    ok(json!({ "posts": Vec::from_iter(uris.iter().filter_map(view)) }))
}
