//! Seeded runs of the embedded log against a plain list, with channels filed every few rows.

use std::path::Path;

use proptest::{prelude::*, test_runner::RngSeed};
use seqgate_protocol::Channel;

use super::{connect, migrate, places::Pace, read, write::Writer};
use crate::store::{Appended, Commit, NewEvent, Read};

const PACE: Pace = Pace { channel_rows: 4, log_rows: 16 };
const CHANNELS: usize = 9;

#[derive(Debug, Clone)]
enum Step {
    Append(Vec<usize>),
    /// A commit that is rolled back, because its last event is known.
    Repeat(Vec<usize>),
    Expire {
        age: i64,
        keep_ids: bool,
    },
    Erase {
        channel: usize,
        through: u64,
    },
    Restart,
}

fn step() -> impl Strategy<Value = Step> {
    let channels = || prop::collection::vec(prop_oneof![Just(0), 0..CHANNELS], 1..24);
    prop_oneof![
        8 => channels().prop_map(Step::Append),
        1 => channels().prop_map(Step::Repeat),
        2 => (0..8_i64, any::<bool>()).prop_map(|(age, keep_ids)| Step::Expire { age, keep_ids }),
        1 => (0..CHANNELS, 0..40_u64).prop_map(|(channel, through)| Step::Erase { channel, through }),
        2 => Just(Step::Restart),
    ]
}

#[derive(Default, Clone)]
struct Expected {
    /// Each event's id and time.
    events: Vec<(String, i64)>,
    floor: usize,
}

fn name(channel: usize) -> Channel {
    format!("c{channel}").parse().unwrap()
}

fn open(path: &Path) -> Writer {
    let mut connection = connect(path).unwrap();
    connection.execute_batch("pragma synchronous = off").unwrap();
    migrate(&mut connection).unwrap();
    Writer::new(connection, PACE).unwrap()
}

fn commit(at: i64, events: &[(usize, String)]) -> Commit {
    let event = |(channel, id): &(usize, String)| NewEvent {
        channel: name(*channel),
        kind: "t".parse().unwrap(),
        id: id.parse().unwrap(),
        entity_id: None,
        payload: "null".into(),
        fingerprint: 0,
        ack_within: None,
    };
    Commit::new(format!("{at:08}").parse().unwrap(), at, events.iter().map(event).collect())
}

fn apply(step: &Step, now: i64, writer: &mut Writer, log: &mut [Expected]) {
    let fresh = |channels: &[usize]| -> Vec<_> {
        channels.iter().zip(0..).map(|(&channel, number)| (channel, format!("{now}-{number}"))).collect()
    };
    match *step {
        Step::Append(ref channels) => {
            let events = fresh(channels);
            assert!(matches!(writer.append(&commit(now, &events)), Ok(Appended::Stored(_))));
            events.into_iter().for_each(|(channel, id)| log[channel].events.push((id, now)));
        }
        Step::Repeat(ref channels) => {
            let Some((id, _)) = log[0].events[log[0].floor..].last() else { return };
            let events = [fresh(channels), vec![(0, id.clone())]].concat();
            assert!(matches!(writer.append(&commit(now, &events)), Ok(Appended::Known(_))));
        }
        Step::Expire { age, keep_ids } => {
            writer.expire(now - age, keep_ids, 10_000).unwrap();
            for channel in log {
                channel.floor = channel.floor.max(channel.events.partition_point(|(_, at)| *at < now - age));
            }
        }
        Step::Erase { channel, through } => {
            writer.erase(&name(channel), through, 10_000).unwrap();
            let channel = &mut log[channel];
            channel.floor = channel.floor.max(channel.events.len().min(through as usize));
        }
        Step::Restart => {}
    }
}

/// The page must be the log as it was at some moment since `earlier`.
fn check(page: &crate::store::Page, read: &Read, earlier: &Expected, now: &Expected) {
    let head = page.head.seq as usize;
    assert!((earlier.events.len()..=now.events.len()).contains(&head), "the head is {head}");
    assert_eq!(page.floor.seq as usize, now.floor);
    let mark = now.events[..head].last().map(|(_, at)| format!("{at:08}"));
    assert_eq!(page.head.mark.map(|mark| mark.to_string()), mark);
    let due = now.events[..head].iter().zip(1..).skip(now.floor.max(read.after as usize));
    let due: Vec<_> = due.take(read.limit as usize).map(|((id, _), seq)| (seq, id.clone())).collect();
    let id = |text: &[u8]| serde_json::from_slice::<seqgate_protocol::Event>(text).unwrap().id.to_string();
    assert_eq!(page.entries.iter().map(|entry| (entry.seq, id(&entry.text))).collect::<Vec<_>>(), due);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 40, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn every_event_is_read_in_its_place_whether_filed_or_not(steps in prop::collection::vec(step(), 1..50)) {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("log.db");
        let (mut writer, mut log) = (open(&path), vec![Expected::default(); CHANNELS]);
        let reader = connect(&path).unwrap();
        for (step, now) in steps.iter().zip(1..) {
            // A reader may be held up between taking the unfiled rows and taking its snapshot.
            let (earlier, unfiled) = (log.clone(), writer.unfiled());
            let stale: Vec<_> = (0..CHANNELS).map(|channel| unfiled.of(&name(channel))).collect();
            apply(step, now, &mut writer, &mut log);
            if let Step::Restart = step {
                writer = open(&path);
            }
            let unfiled = writer.unfiled();
            for (channel, expected) in log.iter().enumerate() {
                for (after, limit) in [(0, 1000), (expected.events.len().saturating_sub(5) as u64, 3)] {
                    let read = Read { channel: name(channel), after, limit };
                    let page = |recent| read::page(&reader, &read, recent, usize::MAX).unwrap();
                    let recent = unfiled.of(&read.channel);
                    check(&page(&recent), &read, expected, expected);
                    check(&page(&stale[channel]), &read, &earlier[channel], expected);
                }
            }
            let waiting: usize = (0..CHANNELS).map(|channel| unfiled.of(&name(channel)).rows.len()).sum();
            prop_assert!(waiting < PACE.log_rows as usize + 24, "{waiting} rows are unfiled");
        }
    }
}
