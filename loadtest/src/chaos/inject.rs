//! Causes one fault on the private cluster, and ends it.

use std::time::Duration;

use anyhow::{Context, Result};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rustix::process::Signal;
use tokio::time::sleep;

use super::schedule::{Fault, Kind};
use crate::load::{Fleet, Order, Run, connect_redis};
use crate::servers::{Cluster, Link, Node, Proxy};

/// Long enough for every way in to have a commit under way.
const COMMITS_PILE_UP: Duration = Duration::from_millis(300);

/// Empties Redis, and in the same step lists the ids of the entries that the gateway had not acknowledged.
/// Those alone are excused, so an entry that was acknowledged before its commit still counts as lost.
const FLUSH: &str = "
    local unread, entries = '-', {}
    local groups = redis.pcall('XINFO', 'GROUPS', KEYS[1])
    for _, group in ipairs(groups) do
        local info = {}
        for i = 1, #group, 2 do info[group[i]] = group[i + 1] end
        unread = '(' .. info['last-delivered-id']
        for _, pending in ipairs(redis.call('XPENDING', KEYS[1], info['name'], '-', '+', 1000000)) do
            entries[#entries + 1] = redis.call('XRANGE', KEYS[1], pending[1], pending[1])[1]
        end
    end
    for _, entry in ipairs(redis.call('XRANGE', KEYS[1], unread, '+')) do entries[#entries + 1] = entry end
    local ids = {}
    for _, entry in ipairs(entries) do
        for i = 1, #entry[2], 2 do
            if entry[2][i] == 'id' then ids[#ids + 1] = entry[2][i + 1] end
        end
    end
    redis.call('FLUSHALL')
    return ids";

/// Returns the time of the run at which the fault ended. A node's start-up comes after that, as part of
/// the recovery; the start-up of Postgres or Redis comes before.
pub async fn inject(fault: &Fault, run: &Run, cluster: &mut Cluster, fleet: &Fleet) -> Result<Duration> {
    let node = &mut cluster.nodes[fault.node];
    let length = fault.length;
    match fault.kind {
        Kind::NodeKill => return kill(std::slice::from_mut(node), length, run).await,
        Kind::NodeFreeze => {
            node.gateway.process.signal(Signal::STOP);
            sleep(length).await;
            node.gateway.process.signal(Signal::CONT);
        }
        Kind::RollingRestart => return restart_in_turn(&mut cluster.nodes, run).await,
        Kind::KillMidCommit => {
            set_links(&cluster.nodes, |node| &node.postgres_link, Link::Silent);
            sleep(COMMITS_PILE_UP).await;
            cluster.nodes.iter_mut().for_each(|node| node.gateway.process.kill());
            set_links(&cluster.nodes, |node| &node.postgres_link, Link::Open);
            return kill(&mut cluster.nodes, length, run).await;
        }
        Kind::PostgresCrash => {
            let postgres = cluster.postgres.as_mut().context("there is no Postgres")?;
            postgres.process.kill();
            sleep(length).await;
            postgres.restart().await?;
        }
        Kind::RedisKill => {
            let redis = cluster.redis.as_mut().context("there is no Redis")?;
            redis.process.kill();
            sleep(length).await;
            redis.restart().await?;
        }
        Kind::RedisFlush => flush_redis(run).await?,
        Kind::PostgresCut => impair(&node.postgres_link, Link::Cut, length).await?,
        Kind::PostgresSlow => impair(&node.postgres_link, Link::Slow, length).await?,
        Kind::PostgresSilent => impair(&node.postgres_link, Link::Silent, length).await?,
        Kind::RedisCut => impair(&node.redis_link, Link::Cut, length).await?,
        Kind::RedisSlow => impair(&node.redis_link, Link::Slow, length).await?,
        Kind::RedisSilent => impair(&node.redis_link, Link::Silent, length).await?,
        Kind::ClientsCut => impair(&node.client_link, Link::Cut, length).await?,
        Kind::ClientsSlow => impair(&node.client_link, Link::Slow, length).await?,
        Kind::ClientsSilent => impair(&node.client_link, Link::Silent, length).await?,
        Kind::ClientsVanish => order_a_third(fleet, fault, Order::Vanish { away: length }).await,
        Kind::ClientsStall => order_a_third(fleet, fault, Order::Stall(length)).await,
    }
    Ok(run.elapsed())
}

pub fn set_links(nodes: &[Node], which: fn(&Node) -> &Option<Proxy>, link: Link) {
    nodes.iter().flat_map(which).for_each(|proxy| proxy.set(link));
}

async fn kill(nodes: &mut [Node], length: Duration, run: &Run) -> Result<Duration> {
    nodes.iter_mut().for_each(|node| node.gateway.process.kill());
    sleep(length).await;
    let ended = run.elapsed();
    futures_util::future::try_join_all(nodes.iter_mut().map(|node| node.gateway.restart())).await?;
    Ok(ended)
}

async fn restart_in_turn(nodes: &mut [Node], run: &Run) -> Result<Duration> {
    let mut ended = run.elapsed();
    for node in nodes {
        node.gateway.process.terminate().await?;
        ended = run.elapsed();
        node.gateway.restart().await?;
    }
    Ok(ended)
}

async fn impair(proxy: &Option<Proxy>, link: Link, length: Duration) -> Result<()> {
    let proxy = proxy.as_ref().context("that link has no proxy")?;
    proxy.set(link);
    sleep(length).await;
    proxy.set(Link::Open);
    Ok(())
}

async fn order_a_third(fleet: &Fleet, fault: &Fault, order: Order) {
    let mut rng = StdRng::seed_from_u64(fault.salt);
    for client in rand::seq::index::sample(&mut rng, fleet.len(), fleet.len().div_ceil(3)) {
        fleet.order(client, order);
    }
    sleep(fault.length).await;
}

async fn flush_redis(run: &Run) -> Result<()> {
    let mut redis = connect_redis(&run.target).await?;
    let ids: Vec<String> =
        redis::cmd("EVAL").arg(FLUSH).arg(1).arg(&run.target.stream).query_async(&mut redis).await?;
    ids.iter().filter_map(|id| run.events.number(id)).for_each(|event| run.oracle().excuse(event));
    Ok(())
}
