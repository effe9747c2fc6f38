//! Takes a session's settings along to its worker, since a query's meaning and limits rest on them.

use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys::{self, GucContext};
use serde::{Deserialize, Serialize};

use crate::pg::{Role, version};

#[derive(Serialize, Deserialize)]
pub(super) struct Setting {
    name: CString,
    value: CString,
    /// With what right it was set. A placeholder is checked against that when a library defines it.
    context: GucContext::Type,
    setter: Role,
}

impl Setting {
    /// All that a session can change, but for who it is, its transaction and its connection.
    pub fn all() -> Vec<Self> {
        // SAFETY: the settings live as long as the backend, and their names are C strings.
        let read = |setting: &*mut pg_sys::config_generic| unsafe {
            let (setting, name) = (&**setting, CStr::from_ptr((**setting).name));
            let is_own = setting.flags & pg_sys::GUC_NO_RESET_ALL as i32 != 0
                || [c"client_encoding", c"transaction_timeout"].contains(&name);
            let can_change =
                [GucContext::PGC_USERSET, GucContext::PGC_SUSET].contains(&setting.context);
            (can_change && !is_own).then_some(())?;
            Some(Self {
                name: name.to_owned(),
                value: value_of(setting.name)?,
                context: setting.scontext,
                setter: Role::of(setting.srole),
            })
        };
        // SAFETY: no setting is defined meanwhile.
        unsafe { version::all_settings() }.iter().filter_map(read).collect()
    }

    /// Has it hold until the transaction ends.
    pub fn adopt(&self) {
        // SAFETY: the texts are C strings, which PostgreSQL checks and copies.
        unsafe {
            if value_of(self.name.as_ptr()).as_ref() != Some(&self.value) {
                pg_sys::set_config_option_ext(
                    self.name.as_ptr(),
                    self.value.as_ptr(),
                    self.context,
                    pg_sys::GucSource::PGC_S_SESSION,
                    self.setter.oid(),
                    pg_sys::GucAction::GUC_ACTION_LOCAL,
                    true,
                    // Some name what only the session has, such as a temporary object.
                    pg_sys::DEBUG1 as i32,
                    false,
                );
            }
        }
    }
}

/// # Safety
/// `name` must be a C string.
unsafe fn value_of(name: *const c_char) -> Option<CString> {
    // SAFETY: it returns NULL, or a C string that lasts until the next call.
    unsafe {
        let value = pg_sys::GetConfigOption(name, true, false);
        (!value.is_null()).then(|| CStr::from_ptr(value).to_owned())
    }
}
