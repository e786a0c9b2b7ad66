//! The authentication extensions (RFC 5944 §3.5), and the authenticator of RFC 4285.

use std::borrow::Cow;
use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use md5::Md5;
use sha1::Sha1;
use sha2::Sha256;
use subtle::ConstantTimeEq;

use crate::reader::{Error, Reader};

/// Which two parties an authentication extension is between; the value is its type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Between {
    MobileHome = 32,
    MobileForeign = 33,
    ForeignHome = 34,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Algorithm {
    HmacMd5,
    HmacSha1,
    #[default]
    HmacSha256,
}

impl Algorithm {
    pub const NAMES: [(&str, Self); 3] =
        [("hmac-sha256", Self::HmacSha256), ("hmac-md5", Self::HmacMd5), ("hmac-sha1", Self::HmacSha1)];

    pub fn name(self) -> &'static str {
        Self::NAMES.into_iter().find(|(_, own)| *own == self).map_or("", |(name, _)| name)
    }
}

/// A shared secret. It has no `Display` and no `Serialize`, and its `Debug` shows nothing of it.
#[derive(Clone)]
pub struct Key(Box<[u8]>);

impl From<Vec<u8>> for Key {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes.into())
    }
}

impl Key {
    /// For storing the key, and for nothing else.
    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

/// A mobility security association.
#[derive(Clone, Debug, PartialEq)]
pub struct Security {
    pub spi: u32,
    pub algorithm: Algorithm,
    pub key: Key,
}

/// The association with one other party, and a second one during a key rollover. Either is accepted.
#[derive(Clone, Debug, PartialEq)]
pub struct Keys {
    /// The association to sign with.
    pub first: Security,
    pub second: Option<Box<Security>>,
}

impl From<Security> for Keys {
    fn from(first: Security) -> Self {
        Self { first, second: None }
    }
}

impl Keys {
    pub fn iter(&self) -> impl Iterator<Item = &Security> {
        std::iter::once(&self.first).chain(self.second.as_deref())
    }

    /// The association that a signature names, or else the first.
    pub fn named_by(&self, signature: Option<&Signature<'_>>) -> &Security {
        let is_named = |second: &&Security| signature.is_some_and(|signature| signature.spi == second.spi);
        self.second.as_deref().filter(is_named).unwrap_or(&self.first)
    }

    pub fn verifies(&self, signature: Option<&Signature<'_>>) -> bool {
        self.named_by(signature).verifies(signature)
    }

    pub fn sign(&self, between: Between, message: &mut Vec<u8>) {
        self.first.sign(between, message);
    }
}

/// An authenticator in a received message.
#[derive(Clone, Debug)]
pub struct Signature<'a> {
    pub spi: u32,
    covered: Cow<'a, [u8]>,
    authenticator: Cow<'a, [u8]>,
    /// The authenticator is in a mobility option, and so is truncated.
    is_option: bool,
    /// The length of the message up to the authenticator's end.
    pub end: usize,
}

impl<'a> Signature<'a> {
    /// Reads the extension whose data is the last `len` bytes of `message`.
    pub(crate) fn parse(message: &'a [u8], len: usize) -> Result<Self, Error> {
        let mut reader = Reader::new(message);
        reader.take(message.len().saturating_sub(len), "authentication extension")?;
        let spi = reader.u32("SPI")?;
        let (covered, authenticator) = message.split_at(message.len() - reader.rest().len());
        let covered = covered.into();
        let authenticator = authenticator.into();
        Ok(Self { spi, covered, authenticator, is_option: false, end: message.len() })
    }

    /// The same signature without its authenticator, so that no key verifies it.
    pub(crate) fn invalidated(self) -> Self {
        Self { authenticator: Cow::default(), ..self }
    }

    pub(crate) fn of_option(spi: u32, covered: Vec<u8>, authenticator: Vec<u8>, end: usize) -> Self {
        Self { spi, covered: covered.into(), authenticator: authenticator.into(), is_option: true, end }
    }
}

impl Algorithm {
    fn len(self) -> usize {
        match self {
            Self::HmacMd5 => 16,
            Self::HmacSha1 => 20,
            Self::HmacSha256 => 32,
        }
    }

    /// RFC 4285 §5.1 keeps 96 bits. Of SHA-256, 160 are kept: that is no less than half (RFC 2104 §5), and
    /// ends a mobility header where 96 would.
    pub(crate) fn option_len(self) -> usize {
        if self == Self::HmacSha256 { 20 } else { 12 }
    }
}

impl Security {
    /// Appends an authentication extension that covers all of `message`.
    pub fn sign(&self, between: Between, message: &mut Vec<u8>) {
        message.extend([between as u8, 4 + self.algorithm.len() as u8]);
        message.extend(self.spi.to_be_bytes());
        message.extend(self.digest(message));
    }

    /// Whether there is a signature and it is this association's. Compares in constant time.
    pub fn verifies(&self, signature: Option<&Signature<'_>>) -> bool {
        signature.is_some_and(|Signature { spi, covered, authenticator, is_option, .. }| {
            let len = if *is_option { self.algorithm.option_len() } else { self.algorithm.len() };
            *spi == self.spi && self.digest(covered).get(..len).is_some_and(|due| due.ct_eq(authenticator).into())
        })
    }

    /// A number derived from `input`, which looks random to anyone without the key.
    pub fn derive(&self, input: &str) -> u64 {
        self.digest(format!("derive {input}").as_bytes()).first_chunk().copied().map_or(0, u64::from_be_bytes)
    }

    pub(crate) fn digest(&self, message: &[u8]) -> Vec<u8> {
        match self.algorithm {
            Algorithm::HmacMd5 => self.mac::<Hmac<Md5>>(message),
            Algorithm::HmacSha1 => self.mac::<Hmac<Sha1>>(message),
            Algorithm::HmacSha256 => self.mac::<Hmac<Sha256>>(message),
        }
    }

    /// The HMAC of `message`. Never empty, since HMAC takes keys of any length.
    fn mac<M: Mac + KeyInit>(&self, message: &[u8]) -> Vec<u8> {
        let finish = |mac: M| mac.chain_update(message).finalize().into_bytes().to_vec();
        M::new_from_slice(&self.key.0).map(finish).unwrap_or_default()
    }
}
