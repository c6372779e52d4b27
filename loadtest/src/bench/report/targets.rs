//! The project's performance targets. Most are ratios of medians within one benchmark.

use super::metric::{Metric, figure, with_commas};
use super::results::Results;
use crate::bench::systems::SystemName::{self, *};

const BOTH: &[SystemName] = &[Embedded, Postgres];
const PEERS: &[SystemName] = &[Centrifugo, CentrifugoPostgres, Nats, NatsFsync, Nchan];

/// What a figure is divided by.
#[derive(Clone, Copy)]
enum Against {
    Peer(SystemName),
    LowestPeer,
    Own(Metric, &'static str),
    Fixed(u32, &'static str),
}

#[derive(Clone, Copy)]
enum Bound {
    AtMost(f64),
    Below(f64),
    AtLeast(f64),
    Above(f64),
    /// Worth knowing, with nothing promised.
    Any,
}

type Target = (&'static str, Metric, &'static [SystemName], Against, Bound);

#[rustfmt::skip]
const TARGETS: &[Target] = {
    use {Against::*, Bound::*, Metric::*};
    &[
        ("Idle memory", IdleKib, BOTH, LowestPeer, AtMost(1.0 / 3.0)),
        ("Memory after a burst", AfterBurstKib, BOTH, Own(IdleKib, "before it"), AtMost(1.5)),
        ("Events delivered", Delivered, &[Embedded], Peer(Nchan), AtLeast(0.8)),
        ("Events delivered", Delivered, &[Embedded], Peer(Centrifugo), Above(1.0)),
        ("Events delivered", Delivered, &[Postgres], Peer(NatsFsync), AtLeast(6.0)),
        ("Events delivered", Delivered, &[Postgres], Peer(CentrifugoPostgres), AtLeast(3.0)),
        ("Latency, p50", LatencyP50, &[Embedded], Peer(NatsFsync), AtMost(1.0)),
        ("Latency, p99", LatencyP99, &[Embedded], Peer(NatsFsync), AtMost(1.0)),
        ("Latency, p50", LatencyP50, &[Postgres], Peer(CentrifugoPostgres), AtMost(1.0)),
        ("Latency, p99", LatencyP99, &[Postgres], Peer(CentrifugoPostgres), AtMost(1.0)),
        ("Fan-out CPU", DeliveryCpu, BOTH, LowestPeer, Below(1.0)),
        ("Return time", ReturnSeconds, BOTH, Peer(Nchan), AtMost(1.5)),
        ("Return time after a restart", RestartReturnSeconds, BOTH, Peer(Nchan), AtMost(1.5)),
        ("Outbox backlog", OutboxDrain, &[Postgres], Own(OutboxPlainSql, "plain SQL"), AtLeast(0.7)),
        ("Idle outbox, p99", OutboxP99, &[Postgres], Fixed(100, "ms"), Below(1.0)),
        ("Duplicate, p50", DuplicateP50, BOTH, Fixed(1, "ms"), Below(1.0)),
        ("Batched ingest", BatchIngest, BOTH, Fixed(100_000, "events/s"), AtLeast(1.0)),
        ("SQL with idle connections", StatementsWhenIdle, &[Postgres], Own(StatementsWithNoClients, "none"), AtMost(1.1)),
        ("CPU an event with acks", EventCpu, BOTH, Own(EventCpuWithoutAcks, "no acks"), Any),
        ("Publish rate, large store", LargePublish, BOTH, Own(EmptyPublish, "an empty store"), AtLeast(1.0 / 1.5)),
        ("Publish rate, ten times the channels", WidePublish, BOTH, Own(EmptyPublish, "an empty store"), AtLeast(1.0 / 1.5)),
        ("Return time, large store", LargeReturn, BOTH, Own(EmptyReturn, "an empty store"), AtMost(1.5)),
    ]
};

pub struct Verdict {
    pub what: &'static str,
    pub system: SystemName,
    pub against: String,
    pub bound: String,
    pub ratio: String,
    pub outcome: &'static str,
}

/// One verdict for each target whose seqgate figure was taken, or was tried and failed. A failure in
/// one run is a miss, whatever the other runs measured.
pub fn judge(results: &Results) -> Vec<Verdict> {
    let mut verdicts = Vec::new();
    for &(what, metric, systems, against, bound) in TARGETS {
        for &system in systems {
            let own = results.summary(metric, system);
            let failed = results.excuse(metric, system).is_some();
            if own.is_none() && !failed {
                continue;
            }
            let (against, reference) = reference(results, metric, system, against);
            let ratio = own.zip(reference).map(|(own, reference)| own.median / reference);
            let outcome = match ratio.map(|ratio| bound.admits(ratio)) {
                None if matches!(bound, Bound::Any) => continue,
                Some(None) => "–",
                Some(Some(true)) if !failed => "met",
                None if !failed => "not judged",
                _ => "**missed**",
            };
            let ratio = ratio.map_or("–".to_owned(), |ratio| format!("{}×", figure(ratio)));
            verdicts.push(Verdict { what, system, against, bound: bound.describe(), ratio, outcome });
        }
    }
    verdicts
}

fn reference(
    results: &Results,
    metric: Metric,
    system: SystemName,
    against: Against,
) -> (String, Option<f64>) {
    let median = |metric, system| results.summary(metric, system).map(|summary| summary.median);
    // Peers are not restarted, since most would forget their history.
    let peer_metric = if metric == Metric::RestartReturnSeconds { Metric::ReturnSeconds } else { metric };
    match against {
        Against::Peer(peer) => (peer.label().to_owned(), median(peer_metric, peer)),
        Against::Own(other, name) => (name.to_owned(), median(other, system)),
        Against::Fixed(value, unit) => (format!("{} {unit}", with_commas(value.into())), Some(value.into())),
        Against::LowestPeer => {
            let measured: Vec<_> =
                PEERS.iter().filter_map(|&peer| Some((peer, median(metric, peer)?))).collect();
            let count = measured.len();
            match measured.into_iter().min_by(|a, b| a.1.total_cmp(&b.1)) {
                Some((peer, value)) => {
                    (format!("the lowest of {count} peers: {}", peer.label()), Some(value))
                }
                None => ("the lowest peer".to_owned(), None),
            }
        }
    }
}

impl Bound {
    fn admits(self, ratio: f64) -> Option<bool> {
        match self {
            Self::AtMost(limit) => Some(ratio <= limit),
            Self::Below(limit) => Some(ratio < limit),
            Self::AtLeast(limit) => Some(ratio >= limit),
            Self::Above(limit) => Some(ratio > limit),
            Self::Any => None,
        }
    }

    fn describe(self) -> String {
        let (sign, limit) = match self {
            Self::AtMost(limit) => ("≤", limit),
            Self::Below(limit) => ("<", limit),
            Self::AtLeast(limit) => ("≥", limit),
            Self::Above(limit) => (">", limit),
            Self::Any => return "none".to_owned(),
        };
        format!("{sign} {}×", (limit * 1e3).round() / 1e3)
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::bench::options::Sizes;
    use crate::bench::report::{Failure, Sample};
    use crate::bench::workloads::Workload;

    /// Samples of the throughput workload; `None` is a failure.
    fn outcomes(samples: &[(SystemName, Option<f64>)]) -> Vec<(String, &'static str)> {
        #[derive(Parser)]
        struct Defaults {
            #[command(flatten)]
            sizes: Sizes,
        }
        let sample = |&(system, delivered): &(SystemName, Option<f64>)| Sample {
            run: 1,
            workload: Workload::Throughput,
            system,
            seconds: 1.0,
            figures: delivered.map(|value| (Metric::Delivered, value)).into_iter().collect(),
            failure: delivered.is_none().then(|| Failure { timed_out: false, reason: String::new() }),
        };
        let results = Results {
            date: String::new(),
            machine: String::new(),
            runs: 3,
            duration_seconds: 1.0,
            sizes: Defaults::parse_from(["bench"]).sizes,
            setups: Default::default(),
            samples: samples.iter().map(sample).collect(),
        };
        judge(&results).into_iter().map(|verdict| (verdict.ratio, verdict.outcome)).collect()
    }

    #[test]
    fn a_target_is_judged_by_medians_and_not_by_the_best_run() {
        let own = [50.0, 900.0, 90.0].map(|value| (Embedded, Some(value)));
        let verdicts = outcomes(&[&own[..], &[(Nchan, Some(100.0)), (Centrifugo, Some(90.0))]].concat());
        assert_eq!(verdicts, [("0.900×".into(), "met"), ("1.00×".into(), "**missed**")]);
    }

    #[test]
    fn a_peer_that_failed_is_not_beaten() {
        let verdicts = outcomes(&[(Embedded, Some(1.0)), (Nchan, None)]);
        assert_eq!(verdicts, [("–".into(), "not judged"), ("–".into(), "not judged")]);
    }

    #[test]
    fn a_seqgate_that_failed_has_missed() {
        let verdicts = outcomes(&[(Embedded, None), (Nchan, Some(1.0))]);
        assert_eq!(verdicts, [("–".into(), "**missed**"), ("–".into(), "**missed**")]);
    }

    #[test]
    fn runs_that_went_well_do_not_make_up_for_one_that_failed() {
        let verdicts = outcomes(&[(Embedded, Some(2.0)), (Embedded, None), (Nchan, Some(1.0))]);
        assert_eq!(verdicts, [("2.00×".into(), "**missed**"), ("–".into(), "**missed**")]);
    }
}
