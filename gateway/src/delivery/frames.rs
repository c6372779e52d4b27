//! The text of the gateway's own frames.

use std::time::Duration;

use seqgate_protocol::{Channel, ClientId};
use serde_json::json;

use super::subscription::Output;
use crate::{
    auth::Principal,
    clock,
    store::{Position, Snapshot},
};

pub const PING: &str = r#"{"type":"$ping"}"#;
pub const PONG: &str = r#"{"type":"$pong"}"#;

fn expires_at(principal: &Principal) -> serde_json::Value {
    json!(principal.user().map(|user| clock::iso(user.expires_at).to_string()))
}

pub fn welcome(principal: &Principal, client: &ClientId, heartbeat: Duration) -> String {
    let user = json!(principal.user().map(|user| &user.name));
    let (client, heartbeat, expires_at) = (json!(client), heartbeat.as_secs_f64(), expires_at(principal));
    format!(
        r#"{{"type":"$welcome","user":{user},"clientId":{client},"heartbeat":{heartbeat},"expiresAt":{expires_at}}}"#
    )
}

pub fn refreshed(principal: &Principal) -> String {
    format!(r#"{{"type":"$refreshed","expiresAt":{}}}"#, expires_at(principal))
}

pub fn unsubscribed(channel: &Channel) -> String {
    format!(r#"{{"type":"$unsubscribed","channel":{}}}"#, json!(channel))
}

/// A snapshot's members, which are the same in a frame and in a page.
pub fn snapshot_members(Snapshot { position, payload }: &Snapshot) -> String {
    format!(r#""asOf":{},"mark":{},"payload":{payload}"#, position.seq, json!(position.mark))
}

/// The frame for anything but an event, and the position that a client holds once it has seen it.
pub(super) fn control(channel: &Channel, output: &Output) -> Option<(String, Option<Position>)> {
    let frame = |kind: &str, rest: std::fmt::Arguments| {
        format!(r#"{{"type":"${kind}","channel":{}{rest}}}"#, json!(channel))
    };
    Some(match *output {
        Output::Event(_) => return None,
        Output::Subscribed { head, since, resumed, lost } => {
            let (seq, mark) = (since.seq, json!(since.mark));
            let rest = format_args!(r#","head":{head},"since":{seq},"sinceMark":{mark},"resumed":{resumed}"#);
            (frame("subscribed", rest), (!lost).then_some(since))
        }
        Output::Reset => (frame("reset", format_args!("")), Some(Position::START)),
        Output::Gap { from, to } => {
            (frame("gap", format_args!(r#","from":{from},"to":{}"#, to.seq)), Some(to))
        }
        Output::Snapshot(snapshot) => {
            (frame("snapshot", format_args!(",{}", snapshot_members(snapshot))), Some(snapshot.position))
        }
    })
}
