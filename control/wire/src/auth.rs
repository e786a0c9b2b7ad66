//! The authentication extensions (RFC 5944 §3.5).

use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use md5::Md5;
use sha2::Sha256;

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
    #[default]
    HmacSha256,
}

/// A shared secret. It has no `Display` and no `Serialize`, and its `Debug` shows nothing of it.
#[derive(Clone)]
pub struct Key(Box<[u8]>);

impl From<Vec<u8>> for Key {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes.into())
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

/// A mobility security association.
#[derive(Clone, Debug)]
pub struct Security {
    pub spi: u32,
    pub algorithm: Algorithm,
    pub key: Key,
}

/// An authentication extension in a received message.
#[derive(Clone, Copy, Debug)]
pub struct Signature<'a> {
    pub spi: u32,
    /// The message up to and including the SPI.
    covered: &'a [u8],
    authenticator: &'a [u8],
}

impl<'a> Signature<'a> {
    /// Reads the extension whose data is the last `len` bytes of `message`.
    pub(crate) fn parse(message: &'a [u8], len: usize) -> Result<Self, Error> {
        let mut reader = Reader::new(message);
        reader.take(message.len().saturating_sub(len), "authentication extension")?;
        let spi = reader.u32("SPI")?;
        let (covered, authenticator) = message.split_at(message.len() - reader.rest().len());
        Ok(Self { spi, covered, authenticator })
    }

    /// The length of the message up to the end of this extension.
    pub fn end(&self) -> usize {
        self.covered.len() + self.authenticator.len()
    }
}

impl Security {
    /// Appends an authentication extension that covers all of `message`.
    pub fn sign(&self, between: Between, message: &mut Vec<u8>) {
        let len: u8 = match self.algorithm {
            Algorithm::HmacMd5 => 16,
            Algorithm::HmacSha256 => 32,
        };
        message.extend([between as u8, 4 + len]);
        message.extend(self.spi.to_be_bytes());
        let authenticator = match self.algorithm {
            Algorithm::HmacMd5 => self.mac::<Hmac<Md5>>(message).map(|mac| mac.finalize().into_bytes().to_vec()),
            Algorithm::HmacSha256 => self.mac::<Hmac<Sha256>>(message).map(|mac| mac.finalize().into_bytes().to_vec()),
        };
        message.extend(authenticator.unwrap_or_default());
    }

    /// Whether there is a signature and it is this association's. Compares in constant time.
    pub fn verifies(&self, signature: Option<&Signature<'_>>) -> bool {
        let Some(Signature { covered, authenticator, .. }) = signature.filter(|signature| signature.spi == self.spi)
        else {
            return false;
        };
        let verdict = match self.algorithm {
            Algorithm::HmacMd5 => self.mac::<Hmac<Md5>>(covered).map(|mac| mac.verify_slice(authenticator)),
            Algorithm::HmacSha256 => self.mac::<Hmac<Sha256>>(covered).map(|mac| mac.verify_slice(authenticator)),
        };
        matches!(verdict, Some(Ok(())))
    }

    /// Always `Some`, since HMAC takes keys of any length.
    fn mac<M: Mac + KeyInit>(&self, message: &[u8]) -> Option<M> {
        M::new_from_slice(&self.key.0).ok().map(|mac| mac.chain_update(message))
    }
}
