//! Erases a channel's content from the log and from the copies that the gateway made of it.

use seqgate_protocol::Channel;

use crate::{
    gateway::Gateway,
    nodes::Notice,
    store::{Result, Store},
};

const BATCH: u64 = 2000;

/// Returns the last seq erased. Events published meanwhile stay. Safe to repeat after a failure.
pub async fn erase(gateway: &Gateway, channel: &Channel) -> Result<u64> {
    let (store, head) = (&gateway.store, gateway.delivery.ends(channel).await?.head.seq);
    delete_dead_letters(store, channel).await?;
    let mut floor = None;
    while floor.is_none_or(|floor| floor < head) {
        let raised = Some(store.log().erase(channel, head, BATCH).await?);
        if std::mem::replace(&mut floor, raised) == raised {
            break;
        }
    }
    gateway.nodes.broadcast(Notice::Erased { channel: channel.clone() }).await?;
    gateway.delivery.ledger.erase(channel, head).await;
    Ok(head)
}

async fn delete_dead_letters(store: &Store, channel: &Channel) -> Result<()> {
    let mut after = 0;
    loop {
        let letters = store.dead_letters(after, 1000).await?;
        let Some(last) = letters.last() else { return Ok(()) };
        after = last.id;
        for letter in letters.iter().filter(|letter| letter.field("channel") == Some(channel.as_bytes())) {
            store.delete_dead_letter(letter.id).await?;
        }
    }
}
