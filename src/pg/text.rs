//! Converts between Rust's UTF-8 and the database's encoding.

use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys;

const UTF8: i32 = pg_sys::pg_enc::PG_UTF8 as i32;

pub(super) fn is_utf8() -> bool {
    // SAFETY: it only reads a variable.
    unsafe { pg_sys::GetDatabaseEncoding() == UTF8 }
}

thread_local! {
    /// The encoding that stored hashes were made in, if it is not the database's.
    static HASHED_IN: std::cell::Cell<Option<i32>> = const { std::cell::Cell::new(None) };
}

/// Has text hashed in an encoding, by its number, from now on.
pub fn hash_text_in(encoding: i32) {
    // SAFETY: it reads a variable.
    let is_other = encoding != unsafe { pg_sys::GetDatabaseEncoding() };
    HASHED_IN.set(is_other.then_some(encoding));
}

/// The bytes that a text is hashed as, unless they are its own. One that the other encoding lacks
/// a letter of was never hashed there.
pub(super) fn recoded_for_hashing(text: &[u8]) -> Option<Vec<u8>> {
    /// MAX_CONVERSION_GROWTH in pg_wchar.h.
    const GROWTH: usize = 4;
    let target = HASHED_IN.get().filter(|_| !text.is_ascii())?;
    let mut recoded = vec![0_u8; text.len() * GROWTH + 1];
    // SAFETY: the conversion only reads the text, and writes a C string that fits the length given.
    let converted = unsafe {
        let own = pg_sys::GetDatabaseEncoding();
        let conversion = pg_sys::FindDefaultConversionProc(own, target);
        if conversion == pg_sys::Oid::INVALID {
            return None;
        }
        pg_sys::pg_do_encoding_conversion_buf(
            conversion,
            own,
            target,
            text.as_ptr().cast_mut(),
            text.len() as i32,
            recoded.as_mut_ptr(),
            recoded.len().try_into().ok()?,
            true,
        )
    };
    recoded.truncate(recoded.iter().position(|byte| *byte == 0)?);
    (converted as usize == text.len()).then_some(recoded)
}

/// A C string in the current memory context.
pub(super) fn to_server(text: &str) -> *mut c_char {
    // SAFETY: pnstrdup reads `len` bytes and terminates its copy, which the
    // conversion either returns or replaces.
    unsafe {
        let copy = pg_sys::pnstrdup(text.as_ptr().cast(), text.len());
        if text.is_ascii() {
            return copy;
        }
        pg_sys::pg_any_to_server(copy, CStr::from_ptr(copy).count_bytes() as i32, UTF8)
    }
}

/// The same on the Rust heap.
pub(super) fn to_owned_server(text: &str) -> CString {
    // SAFETY: `to_server` returns a C string.
    unsafe { CStr::from_ptr(to_server(text)) }.to_owned()
}

/// # Safety
/// `text` must be a C string in the database's encoding.
pub(super) unsafe fn from_server(text: *const c_char) -> String {
    // SAFETY: the conversion returns its input or another C string.
    unsafe {
        let own = CStr::from_ptr(text);
        // A conversion looks up its function, and the guard then reads that function's name.
        if own.to_bytes().is_ascii() {
            return own.to_string_lossy().into_owned();
        }
        let length = own.count_bytes() as i32;
        CStr::from_ptr(pg_sys::pg_server_to_any(text, length, UTF8)).to_string_lossy().into_owned()
    }
}

/// The contents of a `text`.
pub fn decode(bytes: &[u8]) -> String {
    // SAFETY: pnstrdup reads `len` bytes and terminates its copy, and the conversion checks them.
    unsafe { from_server(pg_sys::pnstrdup(bytes.as_ptr().cast(), bytes.len())) }
}

/// The parts of a name such as `sales."Order".id`, read as SQL reads them. None if it is not one.
pub fn identifiers(name: &str) -> Option<Vec<String>> {
    let mut parts = std::ptr::null_mut();
    // SAFETY: it splits our copy of the text, and makes a list of C strings within that.
    unsafe {
        let is_valid = pg_sys::SplitIdentifierString(to_server(name), b'.' as c_char, &mut parts);
        let parts: Vec<String> =
            super::memory::items(parts).into_iter().map(|part| from_server(part)).collect();
        (is_valid && !parts.is_empty()).then_some(parts)
    }
}

/// A name in quotes only if it needs them.
pub(super) fn quoted(name: &str) -> String {
    // SAFETY: it returns its argument or another C string.
    unsafe { from_server(pg_sys::quote_identifier(to_server(name))) }
}
