//! A seeded simulation: subscriptions and a ring, against a plain model of the log.
//!
//! Commits, reads and hints are delayed and reordered, retention bites, and the database forks. The
//! client that judges what comes out knows only the frames that it was sent.

use proptest::{prelude::*, test_runner::RngSeed};
use seqgate_protocol::Mark;

use super::subscription::{Output, Question, Subscription, WantSnapshot};
use crate::{
    fanout::{Next, Ring, Stamp},
    store::{Entry, Page, Parts, Position, Snapshot},
};

const CLIENTS: usize = 3;

#[derive(Debug, Clone)]
enum Step {
    /// On this node or on another.
    Commit {
        events: u64,
        here: bool,
    },
    /// One of the appends and hints that are on their way reaches the ring.
    Arrive(usize),
    Expire(u64),
    Snapshot(u64),
    /// The database loses its last events, and the node finds out later.
    Fork(u64),
    NoticeFork,
    Sweep,
    /// The client takes its next step: it asks, or the log answers, or it takes the answer.
    Run(usize),
    Ack(usize, u64),
    Reconnect(usize),
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        6 => (1..4_u64, any::<bool>()).prop_map(|(events, here)| Step::Commit { events, here }),
        5 => (0..4_usize).prop_map(Step::Arrive),
        1 => (1..6_u64).prop_map(Step::Expire),
        1 => (0..4_u64).prop_map(Step::Snapshot),
        1 => (1..5_u64).prop_map(Step::Fork),
        1 => Just(Step::NoticeFork),
        2 => Just(Step::Sweep),
        20 => (0..CLIENTS).prop_map(Step::Run),
        4 => (0..CLIENTS, 0..4_u64).prop_map(|(client, behind)| Step::Ack(client, behind)),
        1 => (0..CLIENTS).prop_map(Step::Reconnect),
    ]
}

#[derive(Default)]
struct Log {
    marks: Vec<Mark>,
    floor: u64,
    snapshot: Option<u64>,
    commits: u32,
}

impl Log {
    fn head(&self) -> u64 {
        self.marks.len() as u64
    }

    fn at(&self, seq: u64) -> Position {
        let mark =
            seq.checked_sub(1).and_then(|place| self.marks.get(place as usize)).filter(|_| seq >= self.floor);
        Position { seq, mark: mark.copied() }
    }

    fn entries(&self, after: u64, limit: u64) -> Vec<Entry> {
        let entry = |seq| {
            let mark = self.marks[seq as usize - 1];
            let (channel, id, kind, payload) = ("c", "i", "t", "0");
            Entry::encode(&Parts {
                channel,
                seq,
                mark,
                id,
                kind,
                created_at: 0,
                entity_id: None,
                payload,
                deadline: true,
            })
        };
        (after + 1..=self.head()).take(limit as usize).map(entry).collect()
    }

    /// Pages are short, as a bound on bytes makes them.
    fn answer(&self, Question { after, limit, snapshot }: Question) -> (Page, Option<Snapshot>) {
        let entries = self.entries(after.max(self.floor), limit.min(4));
        let page =
            Page { head: self.at(self.head()), floor: self.at(self.floor), after: self.at(after), entries };
        let wanted =
            snapshot == WantSnapshot::IfBehind || (snapshot == WantSnapshot::IfPastGap && after < self.floor);
        (
            page,
            self.snapshot
                .filter(|_| wanted)
                .map(|seq| Snapshot { position: self.at(seq), payload: String::new() }),
        )
    }
}

enum Reading {
    Asked(Question, Stamp),
    Answered(Page, Option<Snapshot>, Stamp),
}

/// What a client has been told.
#[derive(Default)]
struct Seen {
    position: Position,
    /// Since the last reset, gap or snapshot.
    events: Vec<Position>,
    unacked: Vec<Position>,
}

struct Client {
    subscription: Subscription,
    reading: Option<Reading>,
    window: u64,
    seen: Seen,
}

impl Seen {
    fn take(&mut self, output: Output) {
        match output {
            Output::Event(entry) => {
                assert_eq!(entry.seq, self.position.seq + 1, "a hole or a repeat");
                self.position = entry.position();
                self.events.push(self.position);
                self.unacked.push(self.position);
            }
            Output::Subscribed { since, lost, .. } => assert!(lost || since.seq == self.position.seq),
            Output::Reset => *self = Self::default(),
            Output::Gap { from, to } => {
                assert!(
                    from == self.position.seq + 1 && from <= to.seq,
                    "a gap that does not follow the position"
                );
                (self.position, self.events) = (to, Vec::new());
            }
            Output::Snapshot(snapshot) => {
                assert!(snapshot.position.seq > self.position.seq, "a snapshot that goes back");
                (self.position, self.events) = (snapshot.position, Vec::new());
            }
        }
    }
}

impl Client {
    fn connect(number: usize, mut seen: Seen) -> Self {
        let window = [u64::MAX, 3, 7][number];
        let mut subscription = Subscription::new(Some(window), number == 2);
        subscription.start_after(seen.position);
        seen.unacked.clear();
        Self { subscription, reading: None, window, seen }
    }

    /// Returns whether there was anything to do.
    fn run(&mut self, ring: &mut Ring, log: &Log) -> bool {
        let Self { subscription, seen, .. } = self;
        match self.reading.take() {
            Some(Reading::Asked(question, stamp)) => {
                let (page, snapshot) = log.answer(question);
                self.reading = Some(Reading::Answered(page, snapshot, stamp));
            }
            Some(Reading::Answered(page, snapshot, stamp)) => {
                ring.learn(&page, stamp);
                subscription.on_page(&page, snapshot.as_ref(), &mut |output| seen.take(output));
            }
            None if subscription.room() == 0 => return false,
            None => match ring.next(subscription.cursor()) {
                Next::Send(entry) if !subscription.needs_log() => {
                    subscription.on_entry(entry, &mut |output| seen.take(output))
                }
                Next::Wait if !subscription.needs_log() => return false,
                _ => self.reading = Some(Reading::Asked(subscription.question(), ring.stamp())),
            },
        }
        assert!(seen.unacked.len() as u64 <= self.window, "more in flight than the window allows");
        true
    }

    fn ack(&mut self, behind: u64) {
        let Some(&acked) = self.seen.unacked.iter().rev().nth(behind as usize) else { return };
        let outcome =
            self.subscription.ack(acked.seq).expect("an ack of an unacked event moves the position");
        if let Some((after, through)) = outcome.deadlines {
            let was_sent = |seq| self.seen.unacked.iter().any(|sent| sent.seq == seq);
            assert!((after + 1..=through).all(was_sent), "an ack settled an event that was never sent");
        }
        let recorded = self.subscription.progress().acked;
        assert!(recorded.seq == acked.seq && recorded.mark.is_none_or(|mark| Some(mark) == acked.mark));
        self.seen.unacked.retain(|sent| sent.seq > acked.seq);
    }
}

struct World {
    log: Log,
    ring: Ring,
    /// Each commit that the ring has yet to hear of: whether it was made here, and its run.
    on_their_way: Vec<(bool, Position, Vec<Entry>)>,
    unnoticed_fork: bool,
    clients: Vec<Client>,
}

impl World {
    fn take(&mut self, step: &Step) {
        let Self { log, ring, clients, .. } = self;
        match *step {
            Step::Commit { events, here } => {
                let before = log.at(log.head());
                log.commits += 1;
                log.marks.extend((0..events).map(|_| format!("{:08}", log.commits).parse::<Mark>().unwrap()));
                self.on_their_way.push((here, before, log.entries(before.seq, events)));
            }
            Step::Arrive(place) if place < self.on_their_way.len() => match self.on_their_way.remove(place) {
                (true, before, entries) => ring.append(before, &entries),
                (false, _, entries) => _ = ring.hint(entries.last().unwrap().position()),
            },
            Step::Expire(events) => log.floor = log.head().min(log.floor + events),
            Step::Snapshot(behind) => log.snapshot = log.snapshot.max(log.head().checked_sub(behind)),
            Step::Fork(lost) => {
                log.marks.truncate(log.head().saturating_sub(lost).max(log.floor) as usize);
                log.snapshot.take_if(|seq| *seq > log.marks.len() as u64);
                self.unnoticed_fork = true;
            }
            Step::NoticeFork if std::mem::take(&mut self.unnoticed_fork) => {
                // The hub turns an append from before the change into a doubt.
                self.on_their_way.iter_mut().for_each(|(here, ..)| *here = false);
                ring.forget();
            }
            Step::Sweep => ring.sweep(),
            Step::Run(client) => _ = clients[client].run(ring, log),
            Step::Ack(client, behind) => clients[client].ack(behind),
            Step::Reconnect(client) => {
                clients[client] = Client::connect(client, std::mem::take(&mut clients[client].seen))
            }
            Step::Arrive(_) | Step::NoticeFork => {}
        }
    }

    fn come_to_rest(&mut self) {
        self.take(&Step::NoticeFork);
        while !self.on_their_way.is_empty() {
            self.take(&Step::Arrive(0));
        }
        for _ in 0..2000 {
            self.clients.iter_mut().for_each(|client| client.ack(0));
            if self
                .clients
                .iter_mut()
                .map(|client| client.run(&mut self.ring, &self.log))
                .filter(|busy| *busy)
                .count()
                == 0
            {
                return;
            }
        }
        panic!("the subscribers never stop reading");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn every_client_ends_at_the_head_holding_only_what_the_log_holds(steps in prop::collection::vec(step(), 0..200)) {
        let clients = (0..CLIENTS).map(|number| Client::connect(number, Seen::default())).collect();
        let mut world = World { log: Log::default(), ring: Ring::default(), on_their_way: Vec::new(), unnoticed_fork: false, clients };
        steps.iter().for_each(|step| world.take(step));
        world.come_to_rest();
        for Client { seen, .. } in &world.clients {
            prop_assert_eq!(seen.position.seq, world.log.head());
            for event in &seen.events {
                prop_assert_eq!(event.mark, Some(world.log.marks[event.seq as usize - 1]), "a silently different event");
            }
        }
    }
}
