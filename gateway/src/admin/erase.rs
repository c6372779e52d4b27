//! Erases a channel's content from the log and from the copies that the gateway made of it.

use seqgate_protocol::Channel;

use crate::{gateway::Gateway, ingest::letters::unpack, nodes::Notice, store::Result};

const BATCH: u64 = 2000;

/// Returns the last seq erased. Events published meanwhile stay. Safe to repeat after a failure.
pub async fn erase(gateway: &Gateway, channel: &Channel) -> Result<u64> {
    let (store, head) = (&gateway.store, gateway.delivery.ends(channel).await?.head.seq);
    let mut floor = None;
    while floor.is_none_or(|floor| floor < head) {
        let raised = Some(store.log().erase(channel, head, BATCH).await?);
        if std::mem::replace(&mut floor, raised) == raised {
            break;
        }
    }
    gateway.nodes.broadcast(Notice::Erased { channel: channel.clone() }).await?;

    let in_webhook = format!(r#""data":{{"channel":{},"#, serde_json::json!(channel));
    let names_channel = |(name, value): &(Vec<u8>, Vec<u8>)| match &name[..] {
        b"channel" => value == channel.as_bytes(),
        b"body" => value
            .splitn(3, |&byte| byte == b',')
            .nth(2)
            .is_some_and(|rest| rest.starts_with(in_webhook.as_bytes())),
        _ => false,
    };
    let mut after = 0;
    loop {
        let letters = store.dead_letters(after, 1000).await?;
        let Some(last) = letters.last() else { break };
        after = last.id;
        for letter in letters.iter().filter(|letter| unpack(&letter.original).iter().any(names_channel)) {
            store.delete_dead_letter(letter.id).await?;
        }
    }
    gateway.delivery.ledger.erase(channel, head).await;
    Ok(head)
}
