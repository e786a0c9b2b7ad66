//! Whether a member serves an address that its host holds. It has no I/O.
//!
//! keepalived decides who holds an address. If it lets two members hold one, each has a claim in etcd, and the member
//! whose claim came later serves. A member that cannot ask etcd serves what it holds, unless it has been cut off or has
//! heard a [`super::rival`].

use std::net::IpAddr;
use std::time::Duration;

use roamcast_protocol::Time;

/// How long the fence stays open after each renewal, and so how long a successor waits for a silent predecessor.
pub(super) const FENCE: Duration = Duration::from_millis(500);
/// How long what etcd has said of the claims is believed.
const VALIDITY: Duration = Duration::from_secs(1);
/// If the uplink falls silent this soon after etcd, and for this long, the member may have been cut off or frozen.
const TOGETHER: Duration = Duration::from_millis(300);
const CUT_OFF: Duration = Duration::from_millis(700);
/// The longest that a member waits for etcd to say who serves. By then keepalived has left the address to one holder.
const LONGEST_DOUBT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Duty {
    #[default]
    StandingBy,
    /// The host has got the address, and a predecessor may still be forwarding.
    Claiming(IpAddr),
    Serving(IpAddr),
    /// The host holds the address, and so does another that got it later.
    Yielding(IpAddr),
}

/// The claims to an address, as seen by one member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Claims {
    None,
    /// Others have claims, and this member has none.
    Others,
    /// This member's claim is the only one.
    Sole,
    Latest,
    Superseded,
}

/// What is to become of this member's claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Wish {
    Withdraw,
    /// The claim is to supersede any other.
    Claim,
    /// If the claim has run out, it is made again unless another member has one.
    Keep,
}

#[derive(Default)]
pub(super) struct Holder {
    pub duty: Duty,
    pub has_rival: bool,
    since: Time,
    /// What etcd has said last, and when it was asked.
    claims: Option<(Claims, Time)>,
    /// etcd has had a claim of this member's since the host got the address.
    has_claimed: bool,
    /// When etcd last answered, and when it or the uplink last showed any sign of life.
    answered: Time,
    heard: Time,
    doubt_until: Time,
}

impl Duty {
    pub fn address(self) -> Option<IpAddr> {
        match self {
            Self::StandingBy => None,
            Self::Claiming(address) | Self::Serving(address) | Self::Yielding(address) => Some(address),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::StandingBy => "standing by",
            Self::Claiming(_) => "claiming",
            Self::Serving(_) => "serving",
            Self::Yielding(_) => "yielding",
        }
    }
}

impl Holder {
    /// Takes in etcd's answer about the address of the present duty. One that is late may be from before a freeze.
    pub fn note_claims(&mut self, now: Time, asked: Time, claims: Claims) {
        if now - asked < CUT_OFF {
            self.claims = Some((claims, asked));
            self.has_claimed |= matches!(claims, Claims::Sole | Claims::Latest | Claims::Superseded);
            (self.answered, self.heard, self.doubt_until) = (now, now, now);
        }
    }

    /// The uplink has received something.
    pub fn note_traffic(&mut self, now: Time) {
        if self.is_cut_off(now) {
            self.doubt_until = now + (now - self.heard).min(LONGEST_DOUBT);
        }
        self.heard = now;
    }

    /// `held` are the cluster's addresses that the host has. `is_informed` says that all records up to this member's
    /// claim have been read.
    pub fn decide(&mut self, now: Time, held: &[IpAddr], is_informed: bool) {
        let claims = self.claims.filter(|(_, asked)| now - *asked < VALIDITY).map(|(claims, _)| claims);
        let has_waited = now - self.since >= FENCE;
        let is_outranked = claims == Some(Claims::Superseded) || claims == Some(Claims::Others) && self.has_claimed;
        let duty = match self.duty {
            Duty::StandingBy => held.first().copied().map_or(Duty::StandingBy, Duty::Claiming),
            duty if duty.address().is_some_and(|address| !held.contains(&address)) => Duty::StandingBy,
            Duty::Claiming(address) | Duty::Serving(address) if is_outranked || self.has_rival => {
                Duty::Yielding(address)
            }
            Duty::Yielding(_) if self.has_rival => self.duty,
            Duty::Claiming(address) => match claims {
                Some(Claims::Sole) if is_informed => Duty::Serving(address),
                Some(Claims::Latest) if is_informed && has_waited => Duty::Serving(address),
                None if has_waited => Duty::Serving(address),
                _ => self.duty,
            },
            Duty::Yielding(address) if claims == Some(Claims::None) => Duty::Claiming(address),
            Duty::Yielding(address) if now - self.answered >= LONGEST_DOUBT && !self.is_in_doubt(now) => {
                Duty::Claiming(address)
            }
            duty => duty,
        };
        if duty != self.duty {
            if !matches!(duty, Duty::Serving(_)) {
                (self.claims, self.has_claimed) = (None, false);
            }
            (self.duty, self.since) = (duty, now);
        }
    }

    pub fn wish(&self) -> Wish {
        match self.duty {
            Duty::StandingBy | Duty::Yielding(_) => Wish::Withdraw,
            _ if self.has_claimed => Wish::Keep,
            _ => Wish::Claim,
        }
    }

    /// How long etcd has not answered.
    pub fn silence(&self, now: Time) -> Duration {
        now - self.answered
    }

    pub fn may_forward(&self, now: Time) -> bool {
        matches!(self.duty, Duty::Serving(_)) && !self.is_in_doubt(now)
    }

    fn is_in_doubt(&self, now: Time) -> bool {
        self.is_cut_off(now) || now < self.doubt_until
    }

    /// Traffic that has come since etcd fell silent shows that the fault is etcd's.
    fn is_cut_off(&self, now: Time) -> bool {
        let has_answered = self.answered > Time::default();
        has_answered && self.heard - self.answered <= TOGETHER && now - self.heard >= CUT_OFF
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ADDRESS: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(198, 18, 0, 1));

    /// A member that holds [`ADDRESS`].
    #[derive(Default)]
    struct Member {
        holder: Holder,
        now: Time,
    }

    impl Member {
        fn serving() -> Self {
            let mut member = Self::default();
            assert_eq!(member.run(200, Some(Claims::Sole), true), [true, true]);
            member
        }

        /// Returns for each tenth of a second whether the member forwards.
        fn run(&mut self, ms: u32, claims: Option<Claims>, has_traffic: bool) -> Vec<bool> {
            let step = |_| {
                self.now = self.now + Duration::from_millis(100);
                self.holder.decide(self.now, &[ADDRESS], true);
                claims.into_iter().for_each(|claims| self.holder.note_claims(self.now, self.now, claims));
                if has_traffic {
                    self.holder.note_traffic(self.now);
                }
                self.holder.decide(self.now, &[ADDRESS], true);
                self.holder.may_forward(self.now)
            };
            (0..ms / 100).map(step).collect()
        }
    }

    #[test]
    fn a_successor_waits_out_the_fence_of_a_predecessor_that_may_still_forward() {
        for claims in [Some(Claims::Latest), None] {
            assert_eq!(Member::default().run(700, claims, true), [false, false, false, false, false, true, true]);
        }
    }

    #[test]
    fn the_earlier_of_two_holders_yields_until_the_later_has_gone() {
        let mut member = Member::serving();
        assert_eq!(member.run(100, Some(Claims::Superseded), true), [false]);
        assert!(!member.run(10_000, Some(Claims::Others), true).contains(&true));
        assert_eq!(member.holder.wish(), Wish::Withdraw);
        member.run(100, Some(Claims::None), true);
        assert_eq!(member.holder.wish(), Wish::Claim);
        assert_eq!(member.run(100, Some(Claims::Sole), true), [true]);
    }

    #[test]
    fn losing_etcd_stops_nothing_even_if_the_traffic_pauses_later() {
        let mut member = Member::serving();
        assert!(!member.run(1000, None, true).contains(&false));
        assert!(!member.run(10_000, None, false).contains(&false));
    }

    #[test]
    fn a_member_that_was_cut_off_forwards_nothing_until_it_knows_of_any_successor() {
        let mut member = Member::serving();
        assert!(!member.run(5000, None, false)[7..].contains(&true));
        assert!(!member.run(1500, None, true).contains(&true));
        assert!(!member.run(5000, Some(Claims::Others), true).contains(&true));
        assert_eq!(member.holder.duty, Duty::Yielding(ADDRESS));
    }

    #[test]
    fn a_holder_yields_to_a_rival_whatever_etcd_says() {
        for claims in [Some(Claims::Sole), Some(Claims::None), None] {
            let mut member = Member::serving();
            member.holder.has_rival = true;
            assert!(!member.run(5000, claims, true).contains(&true));
            member.holder.has_rival = false;
            assert_eq!(member.run(3000, None, true).last(), Some(&true));
        }
    }

    #[test]
    fn the_only_holder_serves_in_the_end_without_etcd() {
        let mut member = Member::serving();
        member.run(100, Some(Claims::Superseded), true);
        assert_eq!(member.run(3000, None, true).last(), Some(&true));
        assert_eq!(member.holder.wish(), Wish::Claim);
    }
}
