//! The cursor against a plain model of the gateway, over a link that drops, repeats and is cut.

use std::collections::VecDeque;

use proptest::{prelude::*, test_runner::RngSeed};
use serde_json::json;

use super::*;

const WINDOW: u64 = 4;

fn event(seq: u64, mark: Mark) -> Event {
    let event = json!({"channel": "c", "seq": seq, "mark": mark, "id": "i", "type": "t", "createdAt": ""});
    serde_json::from_str(&event.to_string()).unwrap()
}

#[derive(Debug, Clone, Copy)]
enum Action {
    Publish,
    Send,
    Lose,
    Repeat,
    Reconnect,
    Handle,
    /// The database goes back by this many events, and the connection is lost with it.
    Restore(usize),
}

#[derive(Default)]
struct World {
    log: Vec<Mark>,
    commits: u64,
    sent: u64,
    window_start: u64,
    cursor: Cursor,
    queue: VecDeque<(Message, Ticket)>,
    /// The marks that the app has handled since the last reset.
    seen: Vec<Mark>,
    resets: usize,
}

impl World {
    fn position(&self, seq: u64) -> Position {
        Position::new(seq, seq.checked_sub(1).and_then(|index| self.log.get(index as usize)).copied())
    }

    fn take(&mut self, step: Step) -> bool {
        let Ok(delivery) = step else {
            self.connect();
            return false;
        };
        self.queue.extend(delivery);
        true
    }

    fn connect(&mut self) {
        let asked = self.cursor.ask().unwrap();
        let known = asked == self.position(asked.seq);
        self.sent = if known { asked.seq } else { 0 };
        self.window_start = self.sent;
        let step = self.cursor.subscribed(self.position(self.sent), self.log.len() as u64, true);
        if self.take(step) && !known {
            let step = self.cursor.reset();
            self.take(step);
        }
    }

    fn arrive(&mut self, seq: u64) {
        if let Some(mark) = self.position(seq).mark {
            let step = self.cursor.event(event(seq, mark));
            self.take(step);
        }
    }

    fn handle(&mut self) {
        let Some((message, ticket)) = self.queue.pop_front() else { return };
        match message {
            Message::Event(event) => {
                self.seen.push(event.mark);
                assert_eq!(event.seq, self.seen.len() as u64, "each seq once, in order");
            }
            Message::Reset => (self.seen, self.resets) = (Vec::new(), self.resets + 1),
            _ => {}
        }
        self.cursor.ack(ticket);
    }

    fn act(&mut self, action: Action) {
        let may_send = self.sent < self.log.len() as u64 && self.sent < self.window_start + WINDOW;
        match action {
            Action::Publish => {
                self.commits += 1;
                self.log.push(format!("{:08}", self.commits).parse().unwrap());
            }
            Action::Send if may_send => {
                self.sent += 1;
                self.arrive(self.sent);
            }
            Action::Lose if may_send && self.sent >= self.cursor.received.position.seq => self.sent += 1,
            Action::Send | Action::Lose => {}
            Action::Repeat => self.arrive(self.sent),
            Action::Reconnect => self.connect(),
            Action::Handle => self.handle(),
            Action::Restore(events) => {
                self.log.truncate(self.log.len().saturating_sub(events));
                (0..events % 3 * 2).for_each(|_| self.act(Action::Publish));
                self.connect();
            }
        }
        if let Some(seq) = self.cursor.take_socket_ack() {
            self.window_start = self.window_start.max(seq.min(self.sent));
        }
    }
}

fn actions() -> impl Strategy<Value = Vec<Action>> {
    let action = prop_oneof![
        6 => Just(Action::Publish),
        8 => Just(Action::Send),
        5 => Just(Action::Handle),
        2 => Just(Action::Reconnect),
        1 => Just(Action::Lose),
        1 => Just(Action::Repeat),
        1 => (1..6usize).prop_map(Action::Restore),
    ];
    prop::collection::vec(action, 0..80)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_app_ends_with_the_log_whatever_the_link_did(actions in actions()) {
        let mut world = World { cursor: Cursor::new(Some(Position::default())), ..World::default() };
        world.connect();
        actions.iter().for_each(|action| world.act(*action));
        world.connect();
        for _ in 0..2 * world.commits + 100 {
            world.act(Action::Send);
            world.act(Action::Handle);
        }
        prop_assert_eq!(&world.seen, &world.log);
        prop_assert!(world.resets <= actions.iter().filter(|a| matches!(a, Action::Restore(_))).count());
    }
}

fn cursor_that_received(events: u64) -> (Cursor, Vec<Ticket>) {
    let mut cursor = Cursor::new(None);
    cursor.subscribed(Position::default(), 0, false).unwrap();
    let mut receive = |seq| cursor.event(event(seq, "AAAAAAAA".parse().unwrap())).unwrap().unwrap().1;
    let tickets = (1..=events).map(&mut receive).collect();
    (cursor, tickets)
}

#[test]
fn a_gap_leaves_out_what_was_already_received() {
    let (mut cursor, _) = cursor_that_received(3);
    assert!(cursor.gap(1, 2).unwrap().is_none());
    assert!(matches!(cursor.gap(1, 9), Ok(Some((Message::Gap { from: 4, to: 9 }, _)))));
    assert!(cursor.gap(11, 12).is_err());
}

#[test]
fn the_last_ack_is_repeated_on_a_new_socket() {
    let (mut cursor, tickets) = cursor_that_received(3);
    cursor.ack(tickets[1]);
    assert_eq!((cursor.take_socket_ack(), cursor.take_socket_ack()), (Some(2), None));
    let asked = cursor.ask().unwrap();
    cursor.subscribed(asked, 3, true).unwrap();
    assert_eq!(cursor.take_socket_ack(), Some(2));
}

#[test]
fn an_ack_from_before_a_reset_says_nothing_of_the_new_history() {
    let (mut cursor, tickets) = cursor_that_received(3);
    cursor.reset().unwrap();
    cursor.event(event(1, "BBBBBBBB".parse().unwrap())).unwrap();
    cursor.ack(tickets[2]);
    assert_eq!((cursor.take_socket_ack(), cursor.ask()), (None, Some(Position::default())));
}

#[test]
fn a_log_that_lost_unacked_events_is_doubted_although_an_ack_crosses_the_subscribe() {
    for acked_before in [0, 2] {
        let (mut cursor, tickets) = cursor_that_received(6);
        tickets[..acked_before].iter().for_each(|ticket| cursor.ack(*ticket));
        let asked = cursor.ask().unwrap();
        cursor.ack(tickets[5]);
        assert!(cursor.subscribed(asked, 3, true).is_err());
        assert_eq!(cursor.ask(), Some(tickets[5].position));
    }
}

#[test]
fn acks_over_http_cover_what_was_handled_and_nothing_that_a_snapshot_or_a_gap_passed_over() {
    let (mut cursor, _) = cursor_that_received(3);
    let mark = "AAAAAAAA".parse().unwrap();
    cursor.snapshot(10, Some(mark), RawValue::NULL.to_owned()).unwrap();
    cursor.event(event(11, mark)).unwrap();
    cursor.gap(12, 20).unwrap();
    let (_, last) = cursor.event(event(21, mark)).unwrap().unwrap();
    cursor.ack(last);
    let next = || cursor.unsettled().inspect(|range| cursor.settle(*range));
    let ranges: Vec<_> = std::iter::from_fn(next).map(|range| (range.since, range.seq)).collect();
    assert_eq!(ranges, [(0, 3), (10, 11), (20, 21)]);
}
