//! The way to Redis, whether it is one server, a Sentinel group or a Cluster.
//!
//! Nothing in Redis is the truth, so every caller must carry on when a command fails.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionInfo, ErrorKind, FromRedisValue, IntoConnectionInfo,
    RedisError, RedisResult, ScriptInvocation, TlsMode, Value,
    aio::{MultiplexedConnection, PubSub},
    cluster::ClusterClient,
    cluster_async::ClusterConnection,
    cluster_routing::{Route, RoutingInfo, SlotAddr},
    sentinel::{Sentinel, SentinelNodeConnectionInfo},
};
use tokio::{sync::Mutex, time::timeout};

/// Longer than any blocking read of ours.
const TIMEOUT: Duration = Duration::from_secs(2);
const RECONNECT_PAUSE: Duration = Duration::from_millis(200);

enum Topology {
    /// One server, or the seeds of a Cluster. The server says which.
    Direct,
    Sentinel {
        master: String,
        node: SentinelNodeConnectionInfo,
    },
}

#[derive(Clone)]
pub struct Redis(Arc<(Topology, Vec<ConnectionInfo>)>);

impl Redis {
    pub fn parse(url: &str) -> anyhow::Result<Self> {
        Self::parse_parts(url).context(
            "--redis-url must look like redis://:password@host:6379, redis+cluster://host:port,host:port \
             or redis+sentinel://host:port,host:port/master (rediss for TLS)",
        )
    }

    fn parse_parts(url: &str) -> Option<Self> {
        let (scheme, rest) = url.split_once("://")?;
        let (scheme, topology) = scheme.split_once('+').unwrap_or((scheme, ""));
        let (login, rest) = rest.rfind('@').map_or(("", rest), |at| rest.split_at(at + 1));
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        let info = |login: &str, host: &str, path: &str| {
            format!("{scheme}://{login}{host}/{path}").into_connection_info().ok()
        };
        let all = |login: &str, path: &str| {
            hosts.split(',').map(|host| info(login, host, path)).collect::<Option<Vec<_>>>()
        };
        let parts = match topology {
            "" | "cluster" => (Topology::Direct, all(login, path)?),
            "sentinel" => {
                let (path, sentinel_login) = match path.split_once("?sentinel_password=") {
                    Some((path, password)) => (path, format!(":{password}@")),
                    None => (path, String::new()),
                };
                let (master, database) = path.split_once('/').unwrap_or((path, ""));
                let settings =
                    info(login, "master", database).filter(|_| !master.is_empty())?.redis_settings().clone();
                let mut node = SentinelNodeConnectionInfo::default().set_redis_connection_info(settings);
                if scheme == "rediss" {
                    node = node.set_tls_mode(TlsMode::Secure);
                }
                (Topology::Sentinel { master: master.into(), node }, all(&sentinel_login, "")?)
            }
            _ => return None,
        };
        Some(Self(Arc::new(parts)))
    }

    /// A connection of its own, made when first needed and again after any fault of the link.
    pub fn link(&self) -> Link {
        Link { redis: self.clone(), state: Mutex::default() }
    }

    /// A Cluster passes every message to all its nodes, so any one of them will do.
    pub async fn pubsub(&self) -> RedisResult<PubSub> {
        self.first_to_answer(|client| async move { client.get_async_pubsub().await }).await
    }

    async fn first_to_answer<T, F: Future<Output = RedisResult<T>>>(
        &self,
        open: impl Fn(Client) -> F,
    ) -> RedisResult<T> {
        let (topology, addresses) = &*self.0;
        let mut outcome = Err(unreachable_error());
        for address in addresses {
            let attempt = async {
                let client = match topology {
                    Topology::Direct => Client::open(address.clone())?,
                    Topology::Sentinel { master, node } => {
                        Sentinel::build(vec![address.clone()])?.async_master_for(master, Some(node)).await?
                    }
                };
                open(client).await
            };
            outcome = within_timeout(attempt).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    async fn connect(&self) -> RedisResult<Connection> {
        let open = |client: Client| async move {
            let config = AsyncConnectionConfig::new().set_response_timeout(None).set_connection_timeout(None);
            let mut single = client.get_multiplexed_async_connection_with_config(&config).await?;
            // Only a Cluster has a map of slots. INFO would say too, but usual ACLs forbid it, and a
            // single Valkey answers some other CLUSTER commands.
            let slots: Vec<Value> = match redis::cmd("CLUSTER").arg("SLOTS").query_async(&mut single).await {
                Err(refusal) if refusal.code().is_some() => Vec::new(),
                answer => answer?,
            };
            if slots.is_empty() {
                return Ok(Connection::Single(single));
            }
            let cluster = ClusterClient::builder([client.get_connection_info().clone()])
                .retries(2)
                .response_timeout(TIMEOUT);
            Ok(Connection::Cluster(cluster.build()?.get_async_connection().await?))
        };
        self.first_to_answer(open).await
    }
}

#[derive(Clone)]
enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

#[derive(Default)]
struct LinkState {
    connection: Option<Connection>,
    /// Counts connections, so that a late failure on an old one does not drop its successor.
    generation: u64,
    failure: Option<(Instant, RedisError)>,
}

pub struct Link {
    redis: Redis,
    state: Mutex<LinkState>,
}

impl Link {
    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        self.run(|connection| async move {
            match connection {
                Connection::Single(mut connection) => command.query_async(&mut connection).await,
                Connection::Cluster(mut connection) => command.query_async(&mut connection).await,
            }
        })
        .await
    }

    /// Loads the script again if Redis has forgotten it.
    pub async fn invoke<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> RedisResult<T> {
        self.run(|connection| async move {
            match connection {
                Connection::Single(mut connection) => script.invoke_async(&mut connection).await,
                Connection::Cluster(mut connection) => script.invoke_async(&mut connection).await,
            }
        })
        .await
    }

    /// The keys that match, on every master of a Cluster.
    pub async fn keys(&self, pattern: &str) -> RedisResult<Vec<String>> {
        let mut routes = vec![None];
        if let (Connection::Cluster(_), _) = self.connection().await? {
            let ranges: Vec<Vec<Value>> = self.query(redis::cmd("CLUSTER").arg("SLOTS")).await?;
            let slots = ranges
                .into_iter()
                .filter_map(|range| redis::from_redis_value(range.into_iter().next()?).ok());
            routes = slots.map(|slot: u16| Some(Route::new(slot, SlotAddr::Master))).collect();
        }
        let mut keys = Vec::new();
        for route in routes {
            let mut cursor = 0;
            loop {
                let mut scan = redis::cmd("SCAN");
                scan.arg((cursor, "MATCH", pattern, "COUNT", 1000));
                let scan = &scan;
                let reply = self.run(|connection| async move {
                    match (connection, route) {
                        (Connection::Cluster(mut connection), route) => {
                            connection
                                .route_command(scan.clone(), RoutingInfo::SingleNode(route.into()))
                                .await
                        }
                        (Connection::Single(mut connection), _) => scan.query_async(&mut connection).await,
                    }
                });
                let (next, found): (u64, Vec<String>) = redis::from_redis_value(reply.await?)?;
                keys.extend(found);
                cursor = next;
                if cursor == 0 {
                    break;
                }
            }
        }
        Ok(keys)
    }

    /// A connection that was closed while idle shows it only when used, so the work gets a second
    /// try on a new one. Every command of ours is safe to repeat.
    async fn run<T, F: Future<Output = RedisResult<T>>>(
        &self,
        work: impl Fn(Connection) -> F,
    ) -> RedisResult<T> {
        let began = Instant::now();
        match self.attempt(&work).await {
            Err(error) if needs_another_connection(&error) && began.elapsed() < TIMEOUT => {
                self.attempt(&work).await
            }
            outcome => outcome,
        }
    }

    async fn attempt<T, F: Future<Output = RedisResult<T>>>(
        &self,
        work: &impl Fn(Connection) -> F,
    ) -> RedisResult<T> {
        let (connection, generation) = self.connection().await?;
        let outcome = within_timeout(work(connection)).await;
        if outcome.as_ref().is_err_and(needs_another_connection) {
            let mut state = self.state.lock().await;
            if state.generation == generation {
                state.connection = None;
            }
        }
        outcome
    }

    async fn connection(&self) -> RedisResult<(Connection, u64)> {
        let mut state = self.state.lock().await;
        if let Some(connection) = &state.connection {
            return Ok((connection.clone(), state.generation));
        }
        if let Some((_, error)) = state.failure.as_ref().filter(|(at, _)| at.elapsed() < RECONNECT_PAUSE) {
            return Err(error.clone());
        }
        let connected = Box::pin(self.redis.connect()).await;
        state.failure = connected.as_ref().err().map(|error| (Instant::now(), error.clone()));
        state.generation += 1;
        Ok((state.connection.insert(connected?).clone(), state.generation))
    }
}

/// A master that a failover has demoted stays connected, and answers READONLY or UNBLOCKED.
fn needs_another_connection(error: &RedisError) -> bool {
    error
        .code()
        .is_none_or(|code| matches!(code, "READONLY" | "UNBLOCKED" | "MASTERDOWN" | "CLUSTERDOWN" | "MOVED"))
        || error.detail().is_some_and(|detail| detail.contains("READONLY"))
}

pub async fn within_timeout<T>(work: impl Future<Output = RedisResult<T>>) -> RedisResult<T> {
    timeout(TIMEOUT, work).await.unwrap_or_else(|_| Err(unreachable_error()))
}

fn unreachable_error() -> RedisError {
    (ErrorKind::Io, "Redis did not answer within 2 s").into()
}
