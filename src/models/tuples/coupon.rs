//! A coupon, and its signature.
//!
//! The paper's H(id ⊕ τ ⊕ κ) is the same for all fields with the same XOR. Here
//! the bytes are a format version, the fields in postcard's encoding, and an
//! HMAC-SHA1 of both. The text form is those bytes in URL-safe base 64.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use sha1::Sha1;

use crate::catalog::Amount;
use crate::models::rows::lineage::RowId;

/// A coupon's first byte.
const FORMAT: u8 = 1;
/// Those of SHA-1.
const DIGEST_BYTES: usize = 20;

/// Which of a table's two trees of groups.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Tree {
    /// Over the rows' ids.
    Key,
    /// Over the table's dimensions.
    Box,
}

/// Which of its purchase's rows a coupon is for. A rank is a row's place among those of its table,
/// in a tree's order.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Extent {
    Row { id: RowId, ranks: [u32; 2] },
    Group { tree: Tree, height: u8, index: i64, first_rank: u32, rows: u32 },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Coupon {
    /// The signing key, which belongs to one dataset.
    pub key: i32,
    pub buyer: i32,
    /// The paper's τ.
    pub purchase: i64,
    pub member: i32,
    pub extent: Extent,
    /// A keyed digest of the rows' ids and versions. Equal ones prove a repeat.
    pub contents: [u8; 16],
    /// What the purchase paid for the rows.
    pub amount: Amount,
    /// By how much the purchase's price was rounded up.
    pub slack: Amount,
}

#[derive(Clone)]
pub struct Signer(Hmac<Sha1>);

impl Signer {
    pub fn new(secret: &[u8]) -> Self {
        Self(Hmac::new_from_slice(secret).expect("HMAC takes a key of any length"))
    }

    fn digest(&self, message: &[u8]) -> [u8; DIGEST_BYTES] {
        self.0.clone().chain_update(message).finalize().into_bytes().into()
    }

    /// Leaves the signed coupon in `bytes`.
    pub fn sign(&self, coupon: &Coupon, bytes: &mut Vec<u8>) {
        bytes.clear();
        bytes.push(FORMAT);
        postcard::to_io(coupon, &mut *bytes).expect("a vector takes every write");
        bytes.extend(self.digest(bytes));
    }

    /// It takes the same time wherever the digests differ.
    pub fn has_signed(&self, bytes: &[u8]) -> bool {
        bytes.split_last_chunk::<DIGEST_BYTES>().is_some_and(|(message, digest)| {
            self.0.clone().chain_update(message).verify_slice(digest).is_ok()
        })
    }
}

impl Coupon {
    /// Reads the fields, whoever may have written them.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let ([FORMAT, fields @ ..], _) = bytes.split_last_chunk::<DIGEST_BYTES>()? else {
            return None;
        };
        let (coupon, []) = postcard::take_from_bytes::<Self>(fields).ok()? else { return None };
        let is_sane = |amount: Amount| {
            amount >= Amount::ZERO && amount <= Amount::LIMIT.repeated(usize::MAX >> 1)
        };
        (is_sane(coupon.amount) && is_sane(coupon.slack)).then_some(coupon)
    }

    pub fn from_text(text: &[u8]) -> Option<Vec<u8>> {
        // Some editors save a wallet with a byte-order mark.
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
        URL_SAFE_NO_PAD.decode(text.trim_ascii()).ok().filter(|bytes| Self::decode(bytes).is_some())
    }

    pub fn to_text(bytes: &[u8]) -> String {
        URL_SAFE_NO_PAD.encode(bytes)
    }

    /// None for a row, which is a leaf of both.
    pub fn tree(&self) -> Option<Tree> {
        if let Extent::Group { tree, .. } = self.extent { Some(tree) } else { None }
    }

    /// Its rows' ranks in a tree that it is part of.
    pub fn ranks(&self, tree: Tree) -> std::ops::Range<u64> {
        let (first, rows) = match self.extent {
            Extent::Row { ranks, .. } => (ranks[tree as usize], 1),
            Extent::Group { first_rank, rows, .. } => (first_rank, rows),
        };
        u64::from(first)..u64::from(first) + u64::from(rows)
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    fn signed() -> (Signer, Coupon, Vec<u8>) {
        let (signer, mut bytes) = (Signer::new(b"secret"), Vec::new());
        let extent = Extent::Row { id: -5, ranks: [3, 70_000] };
        let coupon = Coupon {
            key: 1,
            buyer: 2,
            purchase: 3,
            member: 4,
            extent,
            contents: [9; 16],
            amount: Amount::ONE,
            slack: Amount::ZERO,
        };
        signer.sign(&coupon, &mut bytes);
        (signer, coupon, bytes)
    }

    #[test]
    fn hmac_matches_rfc_2202() {
        let long = b"Test Using Larger Than Block-Size Key and Larger Than One Block-Size Data";
        let cases: [(&[u8], &[u8], &str); 7] = [
            (&[0x0b; 20], b"Hi There", "b617318655057264e28bc0b6fb378c8ef146be00"),
            (b"Jefe", b"what do ya want for nothing?", "effcdf6ae5eb2fa2d27416d5f184df9c259a7c79"),
            (&[0xaa; 20], &[0xdd; 50], "125d7342b9ac11cd91a39af48aa17b4f63f175d3"),
            (&Vec::from_iter(1..=25), &[0xcd; 50], "4c9007f4026250c6bc8414f9bf50c86c2d7235da"),
            (&[0x0c; 20], b"Test With Truncation", "4c1a03424b55e07fe7f27be1d58bb9324a9a5a04"),
            (
                &[0xaa; 80],
                b"Test Using Larger Than Block-Size Key - Hash Key First",
                "aa4ae5e15272d00e95705637ce8a3b55ed402112",
            ),
            (&[0xaa; 80], long, "e8e99d0f45237d786d6bbaa7965c7808bbff1a91"),
        ];
        for (key, message, digest) in cases {
            assert_eq!(
                Signer::new(key).digest(message).map(|byte| format!("{byte:02x}")).concat(),
                digest
            );
        }
    }

    #[test]
    fn reads_back_from_its_text() {
        let (signer, coupon, bytes) = signed();
        let read =
            Coupon::from_text(format!(" {}\r\n", Coupon::to_text(&bytes)).as_bytes()).unwrap();
        assert_eq!(Coupon::decode(&read), Some(coupon));
        assert!(signer.has_signed(&read) && !Signer::new(b"other").has_signed(&read));
    }

    #[test]
    fn no_mutation_panics_or_passes() {
        let (signer, _, bytes) = signed();
        let (mut random, mut readable) = (rand_chacha::ChaCha8Rng::seed_from_u64(1), 0);
        for _ in 0..50_000 {
            let mut text = Coupon::to_text(&bytes).into_bytes();
            for _ in 0..random.random_range(1..4) {
                let place = random.random_range(0..text.len());
                match random.random_range(0..4) {
                    0 => text.insert(place, random.random()),
                    1 => text.truncate(place + 1),
                    _ => text[place] = random.random_range(b'-'..=b'z'),
                }
            }
            if let Some(mutant) = Coupon::from_text(&text) {
                readable += 1;
                assert_eq!(signer.has_signed(&mutant), mutant == bytes);
            }
        }
        assert!(readable > 1_000);
    }
}
