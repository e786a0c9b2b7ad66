//! A client of one member of etcd.

mod messages;

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use futures_util::{StreamExt, stream};
use prost::Message;
use roamcast_config::ClusterConfig;
use tokio::time::timeout;
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::metadata::MetadataValue;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Request, Status, Streaming};
use tonic_prost::ProstCodec;

pub use self::messages::{Compare, KeyValue, Operation};
use self::messages::{
    LeaseRequest, LeaseResponse, RangeRequest, RangeResponse, TxnRequest, TxnResponse, WatchCreate, WatchRequest,
    WatchResponse, end_of,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// The keys in one answer. etcd walks all the rest of a range for each, so they are many.
const PAGE: i64 = 50_000;
/// The most operations and bytes in one transaction, within etcd's default limits.
const MAX_OPERATIONS: usize = 128;
const MAX_BYTES: usize = 1 << 20;
/// The transactions in flight at once.
const WINDOW: usize = 16;

#[derive(Clone)]
pub struct Client(Grpc<Channel>);

/// Follows the keys with one prefix, across connections.
pub struct Follower {
    prefix: String,
    /// The revision up to which the changes are known, once all keys have been read.
    pub revision: Option<i64>,
    watch: Option<Streaming<WatchResponse>>,
}

pub struct Update {
    /// These are all keys that exist.
    pub is_whole: bool,
    /// The keys without their prefix, each with its value unless it has been deleted.
    pub changes: Vec<(String, Option<Vec<u8>>)>,
}

impl Client {
    /// Reads the certificates each time, so that new ones need no restart.
    pub async fn connect(config: &ClusterConfig, url: &str) -> Result<Self> {
        let read = |path: &Path| fs::read(path).with_context(|| format!("cannot read {}", path.display()));
        let mut endpoint = Endpoint::from_shared(url.to_owned())?;
        if let Some(authority) = &config.ca_file {
            let mut tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read(authority)?));
            if let Some([certificate, key]) = &config.identity {
                tls = tls.identity(Identity::from_pem(read(certificate)?, read(key)?));
            }
            let host = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']).to_owned();
            endpoint = endpoint.tls_config(tls.domain_name(host))?;
        }
        let channel = timeout(CONNECT_TIMEOUT, endpoint.connect()).await.context("it does not answer")?;
        let channel = channel.map_err(|error| anyhow!("{}", anyhow!(error).root_cause()))?;
        Ok(Self(Grpc::new(channel).max_decoding_message_size(usize::MAX)))
    }

    /// Every key with the prefix and the revision that they are of. The read takes a quorum.
    pub async fn read(&self, prefix: &str) -> Result<(Vec<KeyValue>, i64)> {
        let mut request = RangeRequest { key: prefix.into(), range_end: end_of(prefix), limit: PAGE, revision: 0 };
        let mut all: Vec<KeyValue> = Vec::new();
        loop {
            let page: RangeResponse = self.call("/etcdserverpb.KV/Range", request.clone()).await?;
            if request.revision == 0 {
                request.revision = page.header.revision;
            }
            all.extend(page.kvs);
            let Some(last) = all.last().filter(|_| page.more) else { return Ok((all, request.revision)) };
            request.key = [&last.key[..], &[0]].concat();
        }
    }

    /// Carries out operations on distinct keys, in as many transactions as they need, each if the guard holds. Returns
    /// whether it did for all.
    pub async fn write(&self, guard: &[Compare], operations: impl Iterator<Item = Operation>) -> Result<bool> {
        let mut operations = operations.peekable();
        let transactions = std::iter::from_fn(|| {
            let mut success = vec![operations.next()?];
            let mut bytes = 0;
            while success.len() < MAX_OPERATIONS
                && let Some(next) = operations.next_if(|next| bytes + next.encoded_len() <= MAX_BYTES)
            {
                bytes += next.encoded_len();
                success.push(next);
            }
            Some(self.call::<_, TxnResponse>("/etcdserverpb.KV/Txn", TxnRequest { compare: guard.to_vec(), success }))
        });
        let mut answers = stream::iter(transactions).buffer_unordered(WINDOW);
        let mut has_held = true;
        while let Some(answer) = answers.next().await {
            has_held &= answer?.succeeded;
        }
        Ok(has_held)
    }

    pub async fn grant_lease(&self, seconds: i64) -> Result<i64> {
        let request = LeaseRequest { seconds_or_id: seconds };
        Ok(self.call::<_, LeaseResponse>("/etcdserverpb.Lease/LeaseGrant", request).await?.id)
    }

    /// False if the lease has run out.
    pub async fn renew_lease(&self, id: i64) -> Result<bool> {
        let mut answers = self.open("/etcdserverpb.Lease/LeaseKeepAlive", LeaseRequest { seconds_or_id: id }).await?;
        let answer: Option<LeaseResponse> = answers.message().await.map_err(explain)?;
        Ok(answer.context("it does not renew a lease")?.seconds > 0)
    }

    async fn call<Q: Message + 'static, A: Message + Default + 'static>(&self, path: &'static str, q: Q) -> Result<A> {
        let mut grpc = self.0.clone();
        grpc.ready().await?;
        let answer = grpc.unary(with_leader(q), PathAndQuery::from_static(path), ProstCodec::default()).await;
        Ok(answer.map_err(explain)?.into_inner())
    }

    /// Opens a stream with one request. It stays open until the answers are dropped.
    async fn open<Q, A>(&self, path: &'static str, request: Q) -> Result<Streaming<A>>
    where
        Q: Message + 'static,
        A: Message + Default + 'static,
    {
        let mut grpc = self.0.clone();
        grpc.ready().await?;
        let requests = with_leader(stream::iter([request]).chain(stream::pending()));
        let answers = grpc.streaming(requests, PathAndQuery::from_static(path), ProstCodec::default()).await;
        Ok(answers.map_err(explain)?.into_inner())
    }
}

impl Follower {
    pub fn new(prefix: String) -> Self {
        Self { prefix, revision: None, watch: None }
    }

    /// Lets go of the connection. The next update goes on from the last.
    pub fn disconnect(&mut self) {
        self.watch = None;
    }

    /// Waits for the next update. Dropping the future loses none.
    pub async fn next(&mut self, client: &Client) -> Result<Update> {
        let name = |key: &[u8]| String::from_utf8_lossy(key.get(self.prefix.len()..).unwrap_or_default()).into_owned();
        loop {
            let Some(revision) = self.revision else {
                let (all, revision) = client.read(&self.prefix).await?;
                self.revision = Some(revision);
                let changes = all.into_iter().map(|kv| (name(&kv.key), Some(kv.value))).collect();
                return Ok(Update { is_whole: true, changes });
            };
            let Some(watch) = &mut self.watch else {
                let (key, range_end) = (self.prefix.clone().into(), end_of(&self.prefix));
                let request = WatchRequest { create: WatchCreate { key, range_end, start_revision: revision + 1 } };
                self.watch = Some(client.open("/etcdserverpb.Watch/Watch", request).await?);
                continue;
            };
            let Some(answer) = watch.message().await.map_err(explain)? else { bail!("it has ended a watch") };
            if answer.canceled {
                (self.revision, self.watch) = (None, None);
            } else if let Some(last) = answer.events.last() {
                self.revision = Some(last.kv.mod_revision);
                let events = answer.events.into_iter();
                let changes = events.map(|event| (name(&event.kv.key), (!event.is_delete).then_some(event.kv.value)));
                return Ok(Update { is_whole: false, changes: changes.collect() });
            }
        }
    }
}

/// A member without a leader then fails the request, so that the agent turns to another.
fn with_leader<T>(message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("hasleader", MetadataValue::from_static("true"));
    request
}

fn explain(status: Status) -> anyhow::Error {
    match std::error::Error::source(&status) {
        Some(_) => anyhow!("{}", anyhow!(status).root_cause()),
        None => anyhow!("{}", status.message()),
    }
}
