//! What a DDL command is about to touch, and commands of our own that no event trigger sees.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, AlterTableType, Node, NodeTag, ObjectType, Oid};
use pgrx::{PgLogLevel, is_a};

use super::memory::items;
use super::version::sets_expression;
use super::{Call, Object, Role, Sql, entry, error, extension, text};

/// What a command may do to the tables that it reaches.
#[derive(Clone, Copy, PartialEq)]
pub enum Change {
    /// It appends columns of PostgreSQL's own types, which hold NULLs.
    EmptyColumns,
    /// It adds, drops or converts values, or changes what a type allows.
    Columns,
    /// It changes how a user's type writes its values, and rewrites no row.
    Respelling,
    Drop,
}

/// A command that the current role has the right to run.
pub struct Command {
    pub change: Change,
    /// The objects that it names.
    pub objects: Vec<Object>,
    /// It also reaches all that these own.
    pub owners: Vec<Role>,
    /// It also reaches what depends on those.
    pub cascades: bool,
}

/// Runs the body of an event trigger.
/// Nobody's DDL must fail because this extension is being installed, or needs an update.
pub fn event_trigger(call: Call, body: impl FnOnce(&Event)) {
    // SAFETY: only the event trigger manager can call a function that returns `event_trigger`.
    let (context, is_installing) = unsafe { ((*call).context, pg_sys::creating_extension) };
    // SAFETY: the context is a node.
    let is_event = !context.is_null() && unsafe { is_a(context, NodeTag::T_EventTriggerData) };
    if is_event && !is_installing && extension::require_update().is_ok() {
        // SAFETY: the cast follows the tag.
        let event = Event(unsafe { (*context.cast::<pg_sys::EventTriggerData>()).parsetree });
        entry(|| {
            body(&event);
            Ok(())
        });
    }
}

/// The raw parse tree of the command that fired an event trigger.
pub struct Event(*mut Node);

impl Event {
    fn is(&self, tag: NodeTag) -> bool {
        // SAFETY: the tree is valid while the trigger runs.
        unsafe { is_a(self.0, tag) }
    }

    /// Whether rows may be written, now or later, without firing a statement trigger.
    pub fn writes_past_triggers(&self) -> bool {
        self.is(NodeTag::T_RefreshMatViewStmt) || self.subscribes()
    }

    pub fn update_signatures(&self) {
        // SAFETY: a command gets a copy of a cached tree.
        unsafe { super::signatures::update(self.0) }
    }

    pub fn subscribes(&self) -> bool {
        self.is(NodeTag::T_CreateSubscriptionStmt) || self.is(NodeTag::T_AlterSubscriptionStmt)
    }

    /// Whether it is a [`Change::Respelling`].
    pub fn respells(&self) -> bool {
        self.is(NodeTag::T_AlterEnumStmt)
            // SAFETY: the cast follows the tag.
            || self.is(NodeTag::T_AlterTableStmt) && alters_attributes(unsafe { &*self.0.cast() })
    }

    /// None if it changes no column, or will be refused. Names mean what they do to the caller, so
    /// this must run under their search path.
    pub fn command(&self) -> Option<Command> {
        // SAFETY: each cast follows the tag, and each list holds the nodes that the grammar gives.
        let command = unsafe {
            match (*self.0).type_ {
                NodeTag::T_AlterTableStmt => altering_table(&*self.0.cast())?,
                NodeTag::T_AlterEnumStmt => renaming_label(&*self.0.cast())?,
                NodeTag::T_AlterDomainStmt => altering_domain(&*self.0.cast())?,
                NodeTag::T_DropStmt => dropping(&*self.0.cast())?,
                NodeTag::T_DropOwnedStmt => {
                    let roles = items((*self.0.cast::<pg_sys::DropOwnedStmt>()).roles).into_iter();
                    let owners = roles.map(|role| Role::of(pg_sys::get_rolespec_oid(role, true)));
                    Command { owners: owners.collect(), ..Command::on([], Change::Drop, true) }
                }
                _ => return None,
            }
        };
        let caller = Role::current();
        let is_own = |object: &Object| object.owner().is_some_and(|owner| caller.acts_for(owner));
        let may_change = |object: &Object| {
            is_own(object) || command.change == Change::Drop && is_own(&object.schema_of_table())
        };
        let is_allowed = command.objects.iter().all(may_change)
            && command.owners.iter().all(|owner| caller.acts_for(*owner));
        is_allowed.then_some(command)
    }
}

impl Command {
    fn on(objects: impl IntoIterator<Item = Object>, change: Change, cascades: bool) -> Self {
        Self { change, objects: objects.into_iter().collect(), owners: Vec::new(), cascades }
    }
}

/// # Safety
/// The name must be a valid node.
unsafe fn relation(name: *const pg_sys::RangeVar) -> Option<Object> {
    let flags = pg_sys::RVROption::RVR_MISSING_OK;
    // SAFETY: passed on from the caller. No lock is taken before the rights are checked.
    let id = unsafe { pg_sys::RangeVarGetRelidExtended(name, 0, flags, None, null_mut()) };
    (id != Oid::INVALID).then(|| Object::table(id))
}

/// # Safety
/// The statement must be from the parser.
unsafe fn altering_table(statement: &pg_sys::AlterTableStmt) -> Option<Command> {
    let (mut change, mut cascades) = (None, false);
    // SAFETY: passed on from the caller. The definition of a new column is a `ColumnDef`.
    unsafe {
        for step in items::<pg_sys::AlterTableCmd>(statement.cmds) {
            match (*step).subtype {
                AlterTableType::AT_AddColumn if is_empty(&*(*step).def.cast()) => {
                    change = change.or(Some(Change::EmptyColumns));
                }
                AlterTableType::AT_AddColumn
                | AlterTableType::AT_DropColumn
                | AlterTableType::AT_AlterColumnType => change = Some(Change::Columns),
                subtype if sets_expression(subtype) => change = Some(Change::Columns),
                _ => continue,
            }
            cascades |= (*step).behavior == pg_sys::DropBehavior::DROP_CASCADE;
        }
        let (change, objects) = (change?, [relation(statement.relation)?]);
        Some(match alters_attributes(statement) {
            true => Command::on(objects, Change::Respelling, true),
            false => Command::on(objects, change, cascades),
        })
    }
}

/// `ALTER TYPE` on a composite type is parsed as `ALTER TABLE` is.
fn alters_attributes(statement: &pg_sys::AlterTableStmt) -> bool {
    statement.objtype == ObjectType::OBJECT_TYPE
}

/// # Safety
/// The list must be a name from the parser.
unsafe fn type_named(name: *mut pg_sys::List) -> Option<Object> {
    // SAFETY: passed on from the caller.
    let ty = unsafe {
        pg_sys::LookupTypeNameOid(null_mut(), pg_sys::makeTypeNameFromNameList(name), true)
    };
    (ty != Oid::INVALID).then(|| Object::of_type(ty))
}

/// # Safety
/// The statement must be from the parser.
unsafe fn renaming_label(statement: &pg_sys::AlterEnumStmt) -> Option<Command> {
    // SAFETY: passed on from the caller.
    let ty = unsafe { type_named(statement.typeName) }.filter(|_| !statement.oldVal.is_null());
    Some(Command::on([ty?], Change::Respelling, true))
}

/// A default is among the constraints, and `serial` is no type.
///
/// # Safety
/// The column must be from the parser.
unsafe fn is_empty(column: &pg_sys::ColumnDef) -> bool {
    // SAFETY: passed on from the caller.
    let ty = unsafe { pg_sys::LookupTypeNameOid(null_mut(), column.typeName, true) };
    column.constraints.is_null() && ty != Oid::INVALID && super::Type::plain(ty).is_builtin()
}

/// # Safety
/// The statement must be from the parser.
unsafe fn altering_domain(statement: &pg_sys::AlterDomainStmt) -> Option<Command> {
    // Adding a constraint, validating one, and SET NOT NULL check every stored value.
    if !b"CVO".contains(&(statement.subtype as u8)) {
        return None;
    }
    // SAFETY: passed on from the caller.
    Some(Command::on([unsafe { type_named(statement.typeName) }?], Change::Columns, true))
}

/// # Safety
/// The statement must be from the parser.
unsafe fn dropping(statement: &pg_sys::DropStmt) -> Option<Command> {
    let cascades = statement.behavior == pg_sys::DropBehavior::DROP_CASCADE;
    let is_relation = [
        ObjectType::OBJECT_TABLE,
        ObjectType::OBJECT_MATVIEW,
        ObjectType::OBJECT_VIEW,
        ObjectType::OBJECT_FOREIGN_TABLE,
    ]
    .contains(&statement.removeType);
    if !is_relation && !cascades {
        return None;
    }
    // SAFETY: passed on from the caller. A relation is named by a list, and no other object that
    // the trigger fires for belongs to one.
    unsafe {
        let find = |name: *mut Node| {
            if is_relation {
                return relation(pg_sys::makeRangeVarFromNameList(name.cast()));
            }
            let (lock, mut parent) = (pg_sys::AccessShareLock as pg_sys::LOCKMODE, null_mut());
            let found =
                pg_sys::get_object_address(statement.removeType, name, &mut parent, lock, true);
            (found.objectId != Oid::INVALID).then(|| Object::at(found.classId, found.objectId))
        };
        let objects = items(statement.objects).into_iter().filter_map(find);
        Some(Command::on(objects, Change::Drop, cascades))
    }
}

/// Takes the lock that a command which drops or reshapes the table is about to.
/// A respelling takes none of its own, and need only hold off writers.
pub fn lock_for(change: Change, table: Oid) {
    let mode = match change {
        Change::Respelling => pg_sys::ExclusiveLock,
        _ => pg_sys::AccessExclusiveLock,
    };
    // SAFETY: any id can be locked.
    unsafe { pg_sys::LockRelationOid(table, mode as pg_sys::LOCKMODE) }
}

/// Runs DDL as a part of the current command, as PostgreSQL makes the triggers of a foreign key.
/// An event trigger would run with our rights and search path, which its author does not expect.
pub fn run_unannounced(commands: &Sql) {
    /// Keeps what the commands create and drop out of the lists of an outer command's triggers.
    struct OwnLists(bool);
    impl Drop for OwnLists {
        fn drop(&mut self) {
            if self.0 {
                // SAFETY: it ends what `EventTriggerBeginCompleteQuery` began, and cannot fail.
                unsafe { pg_sys::EventTriggerEndCompleteQuery() }
            }
        }
    }
    // SAFETY: the parser returns raw statements, and each is wrapped as the planner wraps one.
    unsafe {
        let source = text::to_server(commands.as_str());
        let _lists = OwnLists(pg_sys::EventTriggerBeginCompleteQuery());
        for raw in items::<pg_sys::RawStmt>(pg_sys::pg_parse_query(source)) {
            let mut statement = pg_sys::PlannedStmt {
                type_: NodeTag::T_PlannedStmt,
                commandType: pg_sys::CmdType::CMD_UTILITY,
                utilityStmt: (*raw).stmt,
                stmt_location: (*raw).stmt_location,
                stmt_len: (*raw).stmt_len,
                ..Default::default()
            };
            pg_sys::CommandCounterIncrement();
            pg_sys::ProcessUtility(
                &mut statement,
                source,
                false,
                pg_sys::ProcessUtilityContext::PROCESS_UTILITY_SUBCOMMAND,
                null_mut(),
                null_mut(),
                pg_sys::None_Receiver,
                null_mut(),
            );
        }
        pg_sys::CommandCounterIncrement();
    }
}

pub fn warning(message: impl Into<String>, detail: impl Into<String>) {
    error::report(PgLogLevel::WARNING, message.into(), Some(detail.into()));
}
