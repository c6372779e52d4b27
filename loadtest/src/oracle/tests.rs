use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::Violation::*;
use super::*;

const A: ChannelNo = 0;
const B: ChannelNo = 1;

fn seen(channel: &str, seq: u64, event: EventNo) -> Sighting<'_> {
    Sighting { channel, seq, mark: "m", event: Some(event), intact: true }
}

/// Clients 0 and 1 read channel "a", on which events 0, 1, … have these outcomes. Client 2 reads "b".
fn published(outcomes: &[Outcome]) -> Oracle {
    let mut oracle = Oracle::default();
    oracle.add_channel("a".into());
    oracle.add_channel("b".into());
    for channel in [A, A, B] {
        oracle.add_client(&[channel]);
    }
    for &outcome in outcomes {
        let event = oracle.issue(A, 7);
        oracle.resolve(event, outcome);
    }
    oracle
}

/// In the usual history, seq N is event N - 1.
fn deliver(oracle: &mut Oracle, client: ClientNo, seqs: &[u64]) {
    for &seq in seqs {
        oracle.delivered(client, seen("a", seq, seq as EventNo - 1));
    }
}

fn list(oracle: &mut Oracle, seqs: &[u64]) {
    for &seq in seqs {
        oracle.listed(A, seen("a", seq, seq as EventNo - 1));
    }
}

/// Three confirmed events that REST and client 0 saw rightly, while client 1 got `seqs`.
fn second_client_gets(seqs: &[u64]) -> Oracle {
    let mut oracle = published(&[Outcome::Confirmed; 3]);
    deliver(&mut oracle, 0, &[1, 2, 3]);
    deliver(&mut oracle, 1, seqs);
    list(&mut oracle, &[1, 2, 3]);
    oracle
}

fn everyone_sees(oracle: &mut Oracle, events: &[EventNo]) {
    for (seq, &event) in (1..).zip(events) {
        oracle.delivered(0, seen("a", seq, event));
        oracle.delivered(1, seen("a", seq, event));
        oracle.listed(A, seen("a", seq, event));
    }
}

fn found(oracle: &Oracle) -> Vec<(Violation, u64)> {
    oracle.verdict().findings.violations.into_iter().filter(|(_, count)| *count > 0).collect()
}

#[test]
fn a_faithful_run_is_clean_and_counted() {
    let oracle = second_client_gets(&[1, 2, 3]);
    let Verdict { counts, findings } = oracle.verdict();
    assert!(findings.is_clean() && oracle.is_level() && !oracle.is_broken());
    assert_eq!((counts.confirmed, counts.stored, counts.deliveries), (3, 3, 6));
}

#[test]
fn a_skipped_event_is_lost() {
    let oracle = second_client_gets(&[1, 3]);
    assert!(oracle.is_broken());
    assert_eq!(found(&oracle), [(Lost, 1)]);
    assert_eq!(oracle.verdict().findings.examples[0].detail, "client 1 never got seq 2 to 2 of a");
}

#[test]
fn missing_last_events_are_lost() {
    assert_eq!(found(&second_client_gets(&[1])), [(Lost, 2)]);
}

#[test]
fn a_confirmed_event_that_nobody_saw_is_lost() {
    let mut oracle = published(&[Outcome::Confirmed; 2]);
    everyone_sees(&mut oracle, &[1]);
    assert!(!oracle.is_level());
    assert_eq!(oracle.to_audit(false), [(A, 1)]);
    assert_eq!(found(&oracle), [(Lost, 1)]);
}

#[test]
fn a_confirmed_event_that_left_the_log_is_lost() {
    let mut oracle = published(&[Outcome::Confirmed]);
    deliver(&mut oracle, 0, &[1]);
    deliver(&mut oracle, 1, &[1]);
    assert_eq!(found(&oracle), [(Lost, 1)]);
}

#[test]
fn a_second_delivery_is_a_repeat() {
    assert_eq!(found(&second_client_gets(&[1, 2, 2, 3])), [(Repeated, 1)]);
}

#[test]
fn one_event_under_two_seqs_is_a_repeat_for_each_witness() {
    let mut oracle = published(&[Outcome::Confirmed]);
    everyone_sees(&mut oracle, &[0, 0]);
    assert_eq!(found(&oracle), [(Repeated, 3)]);
}

#[test]
fn a_swap_is_out_of_order_and_no_loss() {
    assert_eq!(found(&second_client_gets(&[1, 3, 2])), [(OutOfOrder, 1)]);
}

#[test]
fn a_stream_entry_may_not_overtake_an_earlier_one() {
    let mut oracle = published(&[Outcome::Confirmed; 2]);
    everyone_sees(&mut oracle, &[1, 0]);
    assert_eq!(found(&oracle), []);
    oracle.take_turn(0);
    oracle.take_turn(1);
    assert_eq!(found(&oracle), [(OutOfOrder, 1)]);
}

#[test]
fn an_event_at_a_client_without_the_right_is_a_leak() {
    let mut oracle = second_client_gets(&[1, 2, 3]);
    deliver(&mut oracle, 2, &[1]);
    assert_eq!(found(&oracle), [(Leaked, 1)]);
}

#[test]
fn an_event_under_another_channels_name_is_a_leak() {
    let mut oracle = second_client_gets(&[1, 2, 3]);
    oracle.delivered(2, seen("b", 1, 0));
    oracle.listed(B, seen("a", 1, 0));
    assert_eq!(found(&oracle), [(Leaked, 2)]);
}

#[test]
fn an_unknown_outcome_may_reach_all_or_none_but_not_some() {
    let mut oracle = published(&[Outcome::Unknown]);
    assert_eq!(found(&oracle), []);
    deliver(&mut oracle, 0, &[1]);
    list(&mut oracle, &[1]);
    assert_eq!(found(&oracle), [(Lost, 1)]);
    deliver(&mut oracle, 1, &[1]);
    assert_eq!(found(&oracle), []);
}

#[test]
fn an_event_sent_but_never_stored_is_a_phantom() {
    let mut oracle = published(&[Outcome::Unknown]);
    deliver(&mut oracle, 0, &[1]);
    assert_eq!(oracle.to_audit(false), [(A, 0)]);
    assert_eq!(found(&oracle), [(Phantom, 1)]);
}

#[test]
fn a_rolled_back_event_must_reach_nobody() {
    let mut oracle = published(&[Outcome::RolledBack]);
    assert_eq!(found(&oracle), []);
    everyone_sees(&mut oracle, &[0]);
    assert_eq!(found(&oracle), [(Phantom, 1)]);
}

#[test]
fn an_event_that_nobody_published_is_a_phantom() {
    let mut oracle = published(&[]);
    oracle.delivered(0, seen("a", 1, 99));
    oracle.delivered(0, Sighting { event: None, ..seen("a", 1, 0) });
    assert_eq!(found(&oracle), [(Phantom, 2)]);
}

#[test]
fn the_publisher_and_rest_must_agree_on_a_seq() {
    let mut oracle = published(&[Outcome::Unknown; 2]);
    oracle.numbered(1, 1);
    everyone_sees(&mut oracle, &[0]);
    assert_eq!(found(&oracle), [(Disagreed, 3)]);
}

#[test]
fn the_same_event_with_another_mark_is_a_disagreement() {
    let mut oracle = second_client_gets(&[1, 2]);
    oracle.delivered(1, Sighting { mark: "other", ..seen("a", 3, 2) });
    assert_eq!(found(&oracle), [(Disagreed, 1)]);
}

#[test]
fn changed_content_is_reported() {
    let mut oracle = second_client_gets(&[1, 2]);
    oracle.delivered(1, Sighting { intact: false, ..seen("a", 3, 2) });
    assert_eq!(found(&oracle), [(Altered, 1)]);
}

#[test]
fn a_seq_missing_from_the_log_is_a_hole() {
    let mut oracle = published(&[Outcome::Unknown; 4]);
    list(&mut oracle, &[1, 3]);
    oracle.listing_ended(A, 4);
    assert!(found(&oracle).contains(&(Hole, 2)));
}

#[test]
fn an_absurd_seq_is_a_hole_and_allocates_nothing() {
    let mut oracle = published(&[Outcome::Unknown]);
    oracle.delivered(0, seen("a", u64::MAX, 0));
    assert_eq!(found(&oracle), [(Hole, 1)]);
    assert!(oracle.channels[A].slots.is_empty());
}

#[test]
fn a_requested_replay_is_no_repeat_and_no_news() {
    let mut oracle = second_client_gets(&[1, 2]);
    oracle.moved(1, "a", 1);
    assert_eq!(oracle.delivered(1, seen("a", 2, 1)), None);
    assert_eq!(oracle.delivered(1, seen("a", 3, 2)), Some(7));
    assert_eq!(found(&oracle), []);
}

#[test]
fn an_excused_event_stays_excused_when_its_confirmation_arrives() {
    let mut oracle = published(&[Outcome::InFlight]);
    oracle.excuse(0);
    oracle.resolve(0, Outcome::Confirmed);
    assert_eq!(found(&oracle), []);
}

#[test]
fn delivery_is_back_only_when_the_last_client_has_the_last_event() {
    let mut oracle = published(&[Outcome::RolledBack, Outcome::InFlight]);
    assert!(!oracle.has_delivered(2));
    oracle.resolve(1, Outcome::Confirmed);
    assert!(!oracle.has_delivered(2));
    oracle.delivered(0, seen("a", 1, 1));
    assert!(!oracle.has_delivered(2));
    oracle.delivered(1, seen("a", 1, 1));
    assert!(oracle.has_delivered(2));
}

#[test]
fn any_single_drop_copy_or_swap_in_a_long_delivery_is_named() {
    let mut rng = StdRng::seed_from_u64(1);
    for _ in 0..300 {
        let all: Vec<u64> = (1..=rng.random_range(2..60)).collect();
        let mut damaged = all.clone();
        let (at, later) = (rng.random_range(0..all.len()), rng.random_range(0..all.len()));
        let expected = match rng.random_range(0..3) {
            0 => (Lost, damaged.drain(at..=at).count() as u64),
            1 if at < later => {
                damaged.swap(at, later);
                (OutOfOrder, (later - at) as u64)
            }
            _ => {
                damaged.insert(at.max(later) + 1, all[at]);
                (Repeated, 1)
            }
        };
        let mut oracle = published(&vec![Outcome::Confirmed; all.len()]);
        deliver(&mut oracle, 0, &all);
        deliver(&mut oracle, 1, &damaged);
        list(&mut oracle, &all);
        assert_eq!(found(&oracle), [expected], "{damaged:?}");
    }
}

#[test]
fn an_event_costs_at_most_forty_bytes_however_many_clients_get_it() {
    assert!(size_of::<Event>() + size_of::<Option<Slot>>() <= 40);
    let mut oracle = published(&[Outcome::Confirmed; 100]);
    deliver(&mut oracle, 0, &Vec::from_iter(1..=100));
    assert_eq!(oracle.clients[0][0].skipped.capacity(), 0);
}
