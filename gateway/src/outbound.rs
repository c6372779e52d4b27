//! What every HTTP request that the gateway itself makes has in common.

/// Common firewalls in front of identity providers and webhooks refuse a request with no User-Agent.
pub fn client() -> reqwest::ClientBuilder {
    reqwest::Client::builder().user_agent(concat!("seqgate/", env!("CARGO_PKG_VERSION")))
}
