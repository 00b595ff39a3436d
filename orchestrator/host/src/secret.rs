//! The run's secret, and the keys that follow from it.

use ring::aead::{self, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::hmac;
use ring::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};

/// What sealing adds to a message.
pub const TAG: usize = aead::MAX_TAG_LEN;

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("Linux has random numbers");
    bytes
}

/// The run's secret. It reaches the agents on their standard input, and is in no file, argument or variable.
#[derive(Clone, Serialize, Deserialize)]
pub struct Secret([u8; 32]);

impl Secret {
    pub fn random() -> Self {
        Self(random())
    }

    /// Each direction of each conversation needs a `purpose` of its own.
    pub fn key(&self, purpose: &[u8]) -> Key {
        let bytes = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.0), purpose);
        Key(LessSafeKey::new(UnboundKey::new(&aead::AES_256_GCM, bytes.as_ref()).expect("the length fits")))
    }
}

pub struct Key(LessSafeKey);

fn nonce(number: u64) -> Nonce {
    let mut bytes = [0; aead::NONCE_LEN];
    bytes[..8].copy_from_slice(&number.to_le_bytes());
    Nonce::assume_unique_for_key(bytes)
}

impl Key {
    /// Encrypts `message` from `start` on. No two messages may have the same `number`.
    pub fn seal(&self, number: u64, message: &mut Vec<u8>, start: usize) {
        let tag = self.0.seal_in_place_separate_tag(nonce(number), Aad::empty(), &mut message[start..]);
        message.extend(tag.expect("the message is not too long").as_ref());
    }

    /// `None` unless it was sealed with this key and number.
    pub fn open<'a>(&self, number: u64, sealed: &'a mut [u8]) -> Option<&'a [u8]> {
        self.0.open_in_place(nonce(number), Aad::empty(), sealed).ok().map(|plain| &*plain)
    }
}
