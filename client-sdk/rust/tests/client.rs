//! What a client does before any gateway has answered.

use std::{net::TcpListener, time::Duration};

use seqgate_client::{Client, Credentials, Error, State, SubscribeOptions};
use tokio::time::timeout;

const PATIENCE: Duration = Duration::from_secs(30);

/// A client of a port that never answers, for as long as the listener is kept.
fn unanswered(credentials: impl Into<Credentials>) -> (Client, TcpListener) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    (Client::builder(url, credentials).connect().unwrap(), listener)
}

#[tokio::test]
async fn a_token_provider_that_panics_closes_the_client_and_leaves_nobody_waiting() {
    async fn provider() -> Result<String, String> {
        panic!("a fault in the app")
    }
    let (client, _listener) = unanswered(Credentials::provider(provider));
    let subscribed = timeout(PATIENCE, client.subscribe(SubscribeOptions::new())).await.unwrap();
    assert!(subscribed.unwrap_err().to_string().contains("panicked"));
    assert_eq!(client.state(), State::Closed);
}

#[tokio::test]
async fn a_seq_that_the_protocol_cannot_carry_is_refused_before_it_can_close_the_shared_socket() {
    let (client, _listener) = unanswered("key");
    let subscribe = |seq| client.subscribe(SubscribeOptions::new().channel("news").last_seq(seq));
    for seq in [1 << 53, u64::MAX] {
        assert!(matches!(subscribe(seq).await, Err(Error::Invalid(cause)) if cause.contains("seq")));
    }
    assert!(subscribe((1 << 53) - 1).await.is_ok());
}
