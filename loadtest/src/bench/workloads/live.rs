//! Live delivery to connected clients: its rate, its latency and its CPU.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use rustix::time::{ClockId, clock_gettime};

use super::{percentile_ms, singly, warm_up};
use crate::bench::Args;
use crate::bench::load::{Channel, Crowd, Plan, Until};
use crate::bench::report::{Figures, Metric};
use crate::bench::systems::System;

/// Few enough that the warm-up reaches every channel.
pub const LATENCY_USERS: u32 = 200;

pub async fn throughput(system: &mut System, args: &Args, figures: &mut Figures) -> Result<()> {
    let flow = flood(system, args).await?;
    figures.insert(Metric::Delivered, flow.events_per_second);
    figures.insert(Metric::EventCpu, flow.server_micros + flow.stores_micros);
    figures.insert(Metric::EventGeneratorCpu, flow.generator_micros);
    if flow.stores_micros > 0.0 {
        figures.insert(Metric::EventStoresCpu, flow.stores_micros);
    }
    Ok(())
}

pub async fn throughput_without_acks(system: &mut System, args: &Args, figures: &mut Figures) -> Result<()> {
    system.load.protocol = Arc::new(system.gateway()?.1.without_acks());
    let flow = flood(system, args).await?;
    figures.insert(Metric::DeliveredWithoutAcks, flow.events_per_second);
    figures.insert(Metric::EventCpuWithoutAcks, flow.server_micros + flow.stores_micros);
    Ok(())
}

pub async fn latency(system: &mut System, args: &Args, figures: &mut Figures) -> Result<()> {
    let mut crowd = system.load.users(LATENCY_USERS).await?;
    let plan = Plan { rate: Some(args.sizes.rate), ..singly(args, LATENCY_USERS, warm_up(args)) };
    system.load.publish(&plan).await?;
    crowd.whole().await?;

    crowd.record_latencies();
    system.load.publish(&Plan { until: Until::Elapsed(args.duration), ..plan }).await?;
    crowd.whole().await?;
    let mut latencies = crowd.take_latencies();
    figures.insert(Metric::LatencyP50, percentile_ms(&mut latencies, 50)?);
    figures.insert(Metric::LatencyP99, percentile_ms(&mut latencies, 99)?);
    Ok(())
}

/// Paced, because a flood would reward whichever server falls furthest behind and so merges the most writes.
pub async fn fanout(system: &mut System, args: &Args, figures: &mut Figures) -> Result<()> {
    let listeners = args.sizes.listeners;
    let mut crowd = system.load.crowd(listeners, |_| Channel::SHARED).await?;
    let channels = Channel::SHARED.0..=Channel::SHARED.0;
    let plan = Plan { channels, rate: Some(args.sizes.fanout_rate), ..singly(args, 1, warm_up(args)) };
    // Twice as long, because the kernel counts CPU in steps of 10 ms and this load is light.
    let flow = measure(system, &mut crowd, plan, args.duration * 2).await?;
    figures.insert(Metric::DeliveryCpu, (flow.server_micros + flow.stores_micros) / f64::from(listeners));
    Ok(())
}

/// CPU is for each event published.
struct Flow {
    events_per_second: f64,
    server_micros: f64,
    stores_micros: f64,
    generator_micros: f64,
}

async fn flood(system: &mut System, args: &Args) -> Result<Flow> {
    let mut crowd = system.load.users(args.sizes.users).await?;
    measure(system, &mut crowd, singly(args, args.sizes.users, warm_up(args)), args.duration).await
}

/// Runs `warm_up`, then the same plan for `duration`. The clock stops when the last event has arrived.
async fn measure(system: &mut System, crowd: &mut Crowd, warm_up: Plan, duration: Duration) -> Result<Flow> {
    system.load.publish(&warm_up).await?;
    crowd.whole().await?;

    let (server, stores) = system.usage();
    let generator = own_cpu()?;
    let published = system.load.publish(&Plan { until: Until::Elapsed(duration), ..warm_up }).await?;
    let arrived = crowd.whole().await?;
    let generator_after = own_cpu()?;
    let (server_after, stores_after) = system.usage();

    let micros_each =
        |before, after: Duration| after.saturating_sub(before).as_secs_f64() * 1e6 / published.events as f64;
    Ok(Flow {
        events_per_second: published.per_second_until(arrived.max(published.confirmed)),
        server_micros: micros_each(server.cpu, server_after.cpu),
        stores_micros: micros_each(stores.cpu, stores_after.cpu),
        generator_micros: micros_each(generator, generator_after),
    })
}

fn own_cpu() -> Result<Duration> {
    Ok(clock_gettime(ClockId::ProcessCPUTime).try_into()?)
}
