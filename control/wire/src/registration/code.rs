//! The result of a registration (RFC 5944 §3.4, RFC 3024 §3.4, RFC 3519 §3.5, RFC 2794 §5).

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Code(pub u8);

macro_rules! codes {
    ($($name:ident = $value:literal $text:literal,)*) => {
        impl Code {
            $(pub const $name: Self = Self($value);)*

            pub fn meaning(self) -> &'static str {
                match self.0 {
                    $($value => $text,)*
                    _ => "unknown code",
                }
            }
        }
    };
}

codes! {
    ACCEPTED = 0 "accepted",
    ACCEPTED_ALONE = 1 "accepted, without simultaneous bindings",
    FA_UNSPECIFIED = 64 "the foreign agent gives no reason",
    FA_PROHIBITED = 65 "the foreign agent prohibits it",
    FA_NO_RESOURCES = 66 "the foreign agent is full",
    FA_NODE_FAILED_AUTHENTICATION = 67 "the node failed the foreign agent's authentication",
    FA_HOME_AGENT_FAILED_AUTHENTICATION = 68 "the home agent failed the foreign agent's authentication",
    FA_LIFETIME_TOO_LONG = 69 "the lifetime is too long",
    FA_POORLY_FORMED_REQUEST = 70 "the foreign agent found the request poorly formed",
    FA_POORLY_FORMED_REPLY = 71 "the foreign agent found the reply poorly formed",
    FA_ENCAPSULATION_UNAVAILABLE = 72 "the foreign agent lacks the encapsulation",
    FA_REVERSE_TUNNEL_UNAVAILABLE = 74 "the foreign agent lacks reverse tunnels",
    FA_REVERSE_TUNNEL_REQUIRED = 75 "the foreign agent requires a reverse tunnel",
    FA_TOO_DISTANT = 76 "the node is too distant",
    FA_INVALID_CARE_OF_ADDRESS = 77 "the care-of address is not the foreign agent's",
    FA_TIMEOUT = 78 "the home agent did not answer",
    FA_DELIVERY_STYLE_UNSUPPORTED = 79 "the foreign agent lacks the delivery style",
    FA_NETWORK_UNREACHABLE = 80 "the home network is unreachable",
    FA_HOST_UNREACHABLE = 81 "the home agent's host is unreachable",
    FA_PORT_UNREACHABLE = 82 "the home agent's port is unreachable",
    FA_UNREACHABLE = 88 "the home agent is unreachable",
    FA_HOME_ADDRESS_REQUIRED = 96 "the foreign agent requires a home address",
    FA_MISSING_NAI = 97 "the home agent's reply lacks the node's name",
    FA_MISSING_HOME_AGENT = 98 "the home agent's reply lacks its own address",
    FA_MISSING_HOME_ADDRESS = 99 "the home agent's reply lacks a home address",
    HA_UNSPECIFIED = 128 "the home agent gives no reason",
    HA_PROHIBITED = 129 "the home agent prohibits it",
    HA_NO_RESOURCES = 130 "the home agent is full",
    HA_NODE_FAILED_AUTHENTICATION = 131 "the node failed the home agent's authentication",
    HA_FOREIGN_AGENT_FAILED_AUTHENTICATION = 132 "the foreign agent failed the home agent's authentication",
    HA_IDENTIFICATION_MISMATCH = 133 "the identification is stale or the clocks differ",
    HA_POORLY_FORMED_REQUEST = 134 "the home agent found the request poorly formed",
    HA_TOO_MANY_BINDINGS = 135 "the node has too many simultaneous bindings",
    HA_UNKNOWN_ADDRESS = 136 "that is not the home agent's address",
    HA_REVERSE_TUNNEL_UNAVAILABLE = 137 "the home agent lacks reverse tunnels",
    HA_REVERSE_TUNNEL_REQUIRED = 138 "the home agent requires a reverse tunnel",
    HA_ENCAPSULATION_UNAVAILABLE = 139 "the home agent lacks the encapsulation",
    HA_UDP_ENCAPSULATION_UNAVAILABLE = 142 "the home agent lacks the encapsulation in UDP",
    HA_TIMESTAMP_REQUIRED = 145 "the binding update has no timestamp",
    FA_INVALID_HOME_AGENT = 194 "the foreign agent is not this node's home agent",
}

impl Code {
    /// RFC 5944 §6.4 keeps the codes up to 8 for success.
    pub fn is_accepted(self) -> bool {
        self.0 <= 8
    }

    /// Whether the foreign agent says that it cannot reach the home agent.
    pub fn is_unreachable(self) -> bool {
        self == Self::FA_TIMEOUT || (Self::FA_NETWORK_UNREACHABLE..=Self::FA_UNREACHABLE).contains(&self)
    }

    /// Whether this is a foreign agent's denial, which carries no authenticator of the home agent's.
    pub fn is_from_foreign_agent(self) -> bool {
        (64..128).contains(&self.0) || self == Self::FA_INVALID_HOME_AGENT
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "code {} ({})", self.0, self.meaning())
    }
}
