//! A hash of a JSON text that its spacing, its escapes and the order of its keys do not move.

use super::{Hasher, check_interrupts, mix};

/// An array or an object that is being read.
#[derive(Default)]
struct Open {
    is_object: bool,
    hash: u64,
    /// In an object, that of the key whose value comes next.
    key: Option<u64>,
}

impl Open {
    fn add(&mut self, item: u64) {
        match self.key.take() {
            _ if !self.is_object => self.hash = mix(self.hash.rotate_left(1) ^ item),
            None => self.key = Some(item),
            Some(key) => self.hash = self.hash.wrapping_add(mix(mix(key) ^ item)),
        }
    }
}

/// Numbers count as they are written, so that no digit is lost. The text is valid JSON.
pub(super) fn hash_json(text: &str) -> u64 {
    let hash = |kind: u64, token: &str| Hasher::seeded(kind).salted_with(token).finish() as u64;
    let (mut outer, mut open, mut rest) = (Vec::new(), Open::default(), text);
    while let Some(start) = rest.find(|c: char| !c.is_ascii_whitespace() && c != ',' && c != ':') {
        rest = &rest[start..];
        let mut length = 1;
        match rest.as_bytes()[0] {
            first @ (b'[' | b'{') => {
                check_interrupts();
                let inner = Open { is_object: first == b'{', hash: first.into(), key: None };
                outer.push(std::mem::replace(&mut open, inner));
            }
            b']' | b'}' => {
                let closed = std::mem::replace(&mut open, outer.pop().unwrap_or_default());
                open.add(mix(closed.hash));
            }
            b'"' => {
                length = string_length(rest.as_bytes());
                let token = &rest[..length];
                // Half of a surrogate pair has no other way to be written.
                let string = serde_json::from_str::<String>(token);
                open.add(string.map_or_else(|_| hash(1, token), |string| hash(2, &string)));
            }
            _ => {
                let ends = |c: char| c.is_ascii_whitespace() || ",:]}".contains(c);
                length = rest.find(ends).unwrap_or(rest.len());
                open.add(hash(3, &rest[..length]));
            }
        }
        rest = &rest[length..];
    }
    open.hash
}

/// With both quotes.
fn string_length(text: &[u8]) -> usize {
    let mut place = 1;
    while text.get(place).is_some_and(|byte| *byte != b'"') {
        place += if text[place] == b'\\' { 2 } else { 1 };
    }
    text.len().min(place + 1)
}
