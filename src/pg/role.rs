//! Who is calling, what they may do, and running as somebody else.

use std::fmt;

use pgrx::pg_sys::{self, Oid};
use serde::{Deserialize, Serialize};

use super::{text, version};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Role(pub u32);

impl Role {
    /// Has PUBLIC's rights alone. PostgreSQL gives this id to nothing in a release.
    pub const NOBODY: Self = Self(9999);

    pub fn of(oid: Oid) -> Self {
        Self(oid.to_u32())
    }

    pub fn oid(self) -> Oid {
        Oid::from(self.0)
    }

    pub fn current() -> Self {
        // SAFETY: always valid inside a function call.
        Self::of(unsafe { pg_sys::GetUserId() })
    }

    /// Whether this role is `other`, inherits from it, or is a superuser.
    pub fn acts_for(self, other: Role) -> bool {
        // SAFETY: a catalog lookup that accepts any ids.
        unsafe { pg_sys::has_privs_of_role(self.oid(), other.oid()) }
    }

    /// Also if it has to say SET ROLE first.
    pub fn is_member_of(self, other: Role) -> bool {
        // SAFETY: a catalog lookup that accepts any ids.
        unsafe { pg_sys::is_member_of_role(self.oid(), other.oid()) }
    }

    pub fn is_superuser(self) -> bool {
        // SAFETY: a catalog lookup that accepts any id.
        unsafe { pg_sys::superuser_arg(self.oid()) }
    }

    /// Whether the table's policies would decide which rows this role sees.
    pub fn is_under_row_security(self, table: Oid) -> bool {
        // SAFETY: a catalog lookup that is told to raise no error.
        let verdict = unsafe { pg_sys::check_enable_rls(table, self.oid(), true) };
        verdict == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
    }

    pub fn can_use_schema_of(self, relation: Oid) -> bool {
        // SAFETY: a catalog lookup.
        version::may_use_schema(self.oid(), unsafe { pg_sys::get_rel_namespace(relation) })
    }

    pub fn can_execute(self, function: Oid) -> bool {
        version::may_execute(self.oid(), function)
    }

    pub fn can_select(self, relation: Oid) -> bool {
        // SAFETY: a catalog lookup that raises an error for an unknown relation.
        let verdict = unsafe {
            pg_sys::pg_class_aclcheck(relation, self.oid(), pg_sys::ACL_SELECT as pg_sys::AclMode)
        };
        verdict == pg_sys::AclResult::ACLCHECK_OK
    }

    /// Runs `work` as this role, in the restricted mode that keeps it from
    /// changing the role or leaving temporary objects behind.
    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        struct Restore(Oid, i32);
        impl Drop for Restore {
            fn drop(&mut self) {
                // SAFETY: it only sets two variables back.
                unsafe { pg_sys::SetUserIdAndSecContext(self.0, self.1) }
            }
        }
        let mut restore = Restore(Oid::INVALID, 0);
        let restricted =
            pg_sys::SECURITY_LOCAL_USERID_CHANGE | pg_sys::SECURITY_RESTRICTED_OPERATION;
        // SAFETY: `restore` undoes the switch on every way out.
        unsafe {
            pg_sys::GetUserIdAndSecContext(&mut restore.0, &mut restore.1);
            pg_sys::SetUserIdAndSecContext(self.oid(), restore.1 | restricted as i32);
        }
        work()
    }

    pub fn name(self) -> Option<String> {
        // SAFETY: the lookup returns a C string, or NULL for an unknown role.
        unsafe {
            let name = pg_sys::GetUserNameFromId(self.oid(), true);
            (!name.is_null()).then(|| text::from_server(name))
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.name().unwrap_or_else(|| self.0.to_string()))
    }
}
