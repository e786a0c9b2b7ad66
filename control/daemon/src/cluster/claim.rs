//! Keeps this member's claim in etcd as its holder wishes, and reads the other members' claims.
//!
//! The reads take a quorum, and so also show whether etcd works.

use std::convert::Infallible;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join;
use tokio::time::timeout;

use super::etcd::{Client, Compare, Operation};
use super::holder::{Claims, Wish};
use super::state::{Connection, Shared};

const INTERVAL: Duration = Duration::from_millis(100);
/// How long etcd has for one round, before the agent turns to another member.
const TIMEOUT: Duration = Duration::from_millis(1500);
const LEASE_SECONDS: i64 = 3;
const RENEWAL: Duration = Duration::from_secs(1);

pub(super) struct Claim {
    /// The last part of this member's keys.
    member: String,
    /// The lease, and when it was last renewed.
    lease: Option<(i64, Instant)>,
    /// The address that etcd may have a claim to.
    made: Option<IpAddr>,
    /// etcd's revision has gone back, so it has been restored or built anew, and nothing read from it holds.
    pub is_rewound: bool,
}

impl Claim {
    pub fn new(member: u64) -> Self {
        Self { member: format!("{member:016x}"), lease: None, made: None, is_rewound: false }
    }

    /// What must hold for a write to count: the claim of this revision stands, and is the latest.
    pub fn guard(shared: &Shared, member: &str, address: IpAddr, revision: i64) -> [Compare; 2] {
        let claim = format!("{}{member}", shared.layout.claims(address));
        [Compare::created_at(&claim, revision), Compare::has_value(&latest_key(shared, address), member)]
    }

    pub fn member(&self) -> String {
        self.member.clone()
    }

    pub async fn keep(&mut self, shared: &Shared, client: &Client) -> Result<Infallible> {
        loop {
            let duty = shared.lock().holder.duty;
            timeout(TIMEOUT, self.round(shared, client)).await.context("it does not answer, or has no quorum")??;
            if shared.change(|state| std::mem::replace(&mut state.connection, Connection::Up)) != Connection::Up {
                log::info!("etcd answers");
            }
            let _ = timeout(INTERVAL, shared.wait_until(|state| state.holder.duty != duty)).await;
        }
    }

    pub async fn withdraw(&mut self, shared: &Shared, client: &Client) -> Result<()> {
        if let Some(address) = self.made {
            client.write(&[], [Operation::delete(self.key(shared, address))].into_iter()).await?;
        }
        (self.made, self.lease) = (None, None);
        Ok(())
    }

    async fn round(&mut self, shared: &Shared, client: &Client) -> Result<()> {
        let (duty, wish) = {
            let state = shared.lock();
            (state.holder.duty, state.holder.wish())
        };
        // A claim that is to supersede the others must be a new key.
        if wish != Wish::Keep {
            self.withdraw(shared, client).await?;
        }
        let Some(address) = duty.address().or(shared.config.addresses.first().copied()) else { return Ok(()) };
        let (prefix, key) = (shared.layout.claims(address), self.key(shared, address));
        if let Some((lease, _)) = self.lease.filter(|(_, renewed)| renewed.elapsed() >= RENEWAL) {
            self.lease = client.renew_lease(lease).await?.then(|| (lease, Instant::now()));
        }
        if wish != Wish::Withdraw && self.lease.is_none() {
            let lease = client.grant_lease(LEASE_SECONDS).await?;
            let guard = Vec::from_iter((wish == Wish::Keep).then(|| Compare::is_empty(&prefix)));
            self.made = Some(address);
            let claim = Operation::put(key.clone(), Vec::new(), lease);
            let latest = Operation::put(latest_key(shared, address), self.member().into(), 0);
            let puts = std::iter::once(claim).chain((wish == Wish::Claim).then_some(latest));
            let is_made = client.write(&guard, puts).await?;
            self.lease = is_made.then(|| (lease, Instant::now()));
        }

        let (asked, known) = (shared.clock.now().time, shared.lock().revision);
        let ((all, revision), (latest, _)) =
            try_join(client.read(&prefix), client.read(&shared.layout.latest(address))).await?;
        self.is_rewound |= revision < known;
        ensure!(!self.is_rewound, "its revision has gone back, so all is read again");
        // A member that was cut off learns by this of a successor that has come and gone meanwhile.
        let is_latest = latest.iter().any(|latest| latest.value == self.member.as_bytes());
        let own = all.iter().find(|claim| claim.key == key.as_bytes()).map(|claim| claim.create_revision);
        let claims = match (own, all.len()) {
            (None, 0) => Claims::None,
            (None, _) => Claims::Others,
            (Some(_), _) if !is_latest => Claims::Superseded,
            (Some(_), 1) => Claims::Sole,
            (Some(_), _) => Claims::Latest,
        };
        self.lease.take_if(|_| own.is_none());
        shared.change(|state| {
            state.note_revision(Some(revision));
            if (state.holder.duty.address(), state.holder.wish()) == (duty.address(), wish) {
                state.holder.note_claims(shared.clock.now().time, asked, claims);
                state.claim = own.filter(|_| claims != Claims::Superseded);
            }
        });
        Ok(())
    }

    fn key(&self, shared: &Shared, address: IpAddr) -> String {
        format!("{}{}", shared.layout.claims(address), self.member)
    }
}

fn latest_key(shared: &Shared, address: IpAddr) -> String {
    format!("{}member", shared.layout.latest(address))
}
