//! The values in a result row, borrowed or owned.

use std::cmp::Ordering;
use std::marker::PhantomData;
use std::ops::RangeFrom;
use std::rc::Rc;

use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::{FromDatum, IntoDatum};

use super::memory::Arena;
use super::version::attributes_of;
use super::{Sql, Type, text};

/// How values of one type lie in memory.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    pub oid: Oid,
    pub length: i16,
    pub by_value: bool,
}

impl Layout {
    pub fn of(oid: Oid) -> Self {
        let (mut length, mut by_value) = (0, false);
        // SAFETY: catalog lookups.
        unsafe {
            pg_sys::get_typlenbyval(oid, &mut length, &mut by_value);
            Self { oid: pg_sys::getBaseType(oid), length, by_value }
        }
    }

    pub fn is_array(self) -> bool {
        // SAFETY: a catalog lookup.
        self.length == -1 && unsafe { pg_sys::get_element_type(self.oid) } != Oid::INVALID
    }
}

/// A value of any type that somebody else owns.
#[derive(Clone, Copy)]
pub struct Cell<'a> {
    pub(super) layout: Layout,
    pub(super) datum: Option<Datum>,
    owner: PhantomData<&'a ()>,
}

impl<'a> Cell<'a> {
    /// # Safety
    /// `datum` must be a value of that layout which lives for `'a`.
    pub(super) unsafe fn new(layout: Layout, datum: Option<Datum>) -> Self {
        Self { layout, datum, owner: PhantomData }
    }

    fn integer(oid: Oid, length: i16, value: i64) -> Self {
        Self {
            layout: Layout { oid, length, by_value: true },
            datum: Some(value.into()),
            owner: PhantomData,
        }
    }

    pub fn int(value: i32) -> Self {
        Self::integer(pg_sys::INT4OID, 4, value.into())
    }

    pub fn bigint(value: i64) -> Self {
        Self::integer(pg_sys::INT8OID, 8, value)
    }

    pub fn double(value: f64) -> Self {
        Self::integer(pg_sys::FLOAT8OID, 8, value.to_bits() as i64)
    }

    pub fn is_null(self) -> bool {
        self.datum.is_none()
    }

    /// Of a boolean, which may be NULL.
    pub fn is_true(self) -> bool {
        self.decode() == Some(true)
    }

    /// Whether its type, beneath any domains, is a user's, which `ALTER TYPE` can change.
    pub fn has_users_type(self) -> bool {
        self.layout.oid.to_u32() >= pg_sys::FirstNormalObjectId
    }

    /// The bytes that it takes to spell out, with one for a NULL or for a length.
    pub fn size(self) -> usize {
        match self.datum {
            Some(_) if self.layout.length > 0 => self.layout.length as usize,
            _ => 1 + self.bytes().len(),
        }
    }

    /// The contents of a value that is passed by reference, without any header.
    /// They may be detoasted into the current memory context.
    pub fn bytes(self) -> &'a [u8] {
        let Some(datum) = self.datum.filter(|_| !self.layout.by_value) else { return &[] };
        // SAFETY: the layout says what the datum points to.
        unsafe {
            match self.layout.length {
                -1 => {
                    let mut value = datum.cast_mut_ptr::<pg_sys::varlena>();
                    if pgrx::varatt_is_1b_e(value)
                        || (pgrx::varatt_is_4b(value) && !pgrx::varatt_is_4b_u(value))
                    {
                        value = pg_sys::pg_detoast_datum_packed(value);
                    }
                    pgrx::varlena_to_byte_slice(value)
                }
                -2 => std::ffi::CStr::from_ptr(datum.cast_mut_ptr()).to_bytes_with_nul(),
                length => std::slice::from_raw_parts(datum.cast_mut_ptr(), length as usize),
            }
        }
    }

    /// What the type's output function prints.
    pub fn text(self) -> Option<String> {
        let (mut function, mut is_varlena) = (Oid::INVALID, false);
        // SAFETY: the datum has the type whose output function is called.
        self.datum.map(|datum| unsafe {
            pg_sys::getTypeOutputInfo(self.layout.oid, &mut function, &mut is_varlena);
            text::from_server(pg_sys::OidOutputFunctionCall(function, datum))
        })
    }

    /// The elements of an array, which live in the current memory context. NULL has none.
    pub fn elements(self) -> Vec<Cell<'a>> {
        assert!(self.layout.is_array(), "the value is an array");
        // SAFETY: the type was checked above, and the elements point into the array or
        // its detoasted copy.
        self.datum.map_or(Vec::new(), |array| unsafe {
            let (_, layout, values, nulls) = elements_of(array);
            values
                .iter()
                .zip(nulls)
                .map(|(value, is_null)| Cell::new(layout, (!*is_null).then_some(*value)))
                .collect()
        })
    }

    /// The fields of a row value, which live in the current memory context.
    /// Any other value is its own one field.
    pub fn fields(self) -> Vec<Cell<'a>> {
        // SAFETY: the catalog says that the datum is a row, whose descriptor gives
        // each field's type.
        unsafe {
            let Some(row) = self
                .datum
                .filter(|_| self.layout.length == -1 && pg_sys::type_is_rowtype(self.layout.oid))
            else {
                return vec![self];
            };
            let (descriptor, values, nulls) = fields_of(row);
            let fields = attributes_of(descriptor)
                .iter()
                .enumerate()
                .filter(|(_, field)| !field.attisdropped);
            fields
                .map(|(i, field)| {
                    Cell::new(Layout::of(field.atttypid), (!nulls[i]).then_some(values[i]))
                })
                .collect()
        }
    }

    pub fn ty(self) -> Type {
        Type::new(self.layout.oid, -1, Oid::INVALID)
    }

    fn decode<T: FromDatum + IntoDatum>(self) -> Option<T> {
        assert!(self.layout.oid == T::type_oid(), "a column has type {:?}", self.layout.oid);
        // SAFETY: the type was checked above.
        self.datum.and_then(|datum| unsafe { T::from_datum(datum, false) })
    }

    pub fn to_value(self) -> Value {
        let contents = match self.datum {
            None => Contents::Null,
            Some(datum) if self.layout.by_value => Contents::Word(datum),
            Some(_) => {
                let bytes = self.bytes();
                let header = if self.layout.length == -1 { pg_sys::VARHDRSZ } else { 0 };
                let size = header + bytes.len();
                let mut words = vec![0_u64; size.div_ceil(8)].into_boxed_slice();
                let start = words.as_mut_ptr().cast::<u8>();
                // SAFETY: the buffer is aligned for any type and holds `size` bytes.
                unsafe {
                    start.add(header).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
                    if header > 0 {
                        pgrx::set_varsize_4b(start.cast(), size as i32);
                    }
                }
                Contents::Boxed(words.into())
            }
        };
        Value { layout: self.layout, contents }
    }
}

/// Reads values of one type from text.
pub struct Parser {
    layout: Layout,
    function: pg_sys::FmgrInfo,
    argument: Oid,
    typmod: i32,
}

impl Parser {
    /// It must not outlive the current memory context.
    pub fn of(ty: Type) -> Self {
        let (mut input, mut argument, mut function) =
            (Oid::INVALID, Oid::INVALID, pg_sys::FmgrInfo::default());
        // SAFETY: catalog lookups, which raise an error for a type without input.
        unsafe {
            pg_sys::getTypeInputInfo(ty.oid, &mut input, &mut argument);
            pg_sys::fmgr_info(input, &mut function);
        }
        Self { layout: Layout::of(ty.oid), function, argument, typmod: ty.typmod }
    }

    /// The value lives in the current memory context. A domain gets to check NULL too.
    pub fn parse<'a>(&mut self, text: Option<&str>) -> Cell<'a> {
        let input = text.map_or(std::ptr::null_mut(), text::to_server);
        // SAFETY: the function returns a value of the type, unless it is given NULL.
        unsafe {
            let datum =
                pg_sys::InputFunctionCall(&mut self.function, input, self.argument, self.typmod);
            Cell::new(self.layout, text.map(|_| datum))
        }
    }
}

/// Compares values as their type sorts by default.
pub struct Comparer {
    function: *mut pg_sys::FmgrInfo,
    collation: Oid,
}

impl Comparer {
    /// The type must be [sortable](Type::is_sortable).
    pub fn of(ty: Type) -> Self {
        let function = &ty.cache(pg_sys::TYPECACHE_CMP_PROC_FINFO).cmp_proc_finfo;
        assert!(function.fn_oid != Oid::INVALID, "{ty:?} can be sorted");
        Self { function: std::ptr::from_ref(function).cast_mut(), collation: ty.collation }
    }

    /// Neither is NULL.
    pub fn compare(&self, a: Cell, b: Cell) -> Ordering {
        let [a, b] = [a, b].map(|cell| cell.datum.expect("it is not null"));
        // SAFETY: the type cache keeps the function, which takes two values of the type.
        let order = unsafe { pg_sys::FunctionCall2Coll(self.function, self.collation, a, b) };
        (order.value() as i32).cmp(&0)
    }
}

/// A value of any type, kept on the Rust heap.
#[derive(Clone)]
pub struct Value {
    layout: Layout,
    contents: Contents,
}

#[derive(Clone)]
enum Contents {
    Null,
    Word(Datum),
    Boxed(Rc<[u64]>),
}

impl Value {
    pub fn null(ty: Type) -> Self {
        Self { layout: Layout::of(ty.oid), contents: Contents::Null }
    }

    /// Whether both are stored alike. Some identical values may not be.
    pub fn is_identical(&self, other: &Self) -> bool {
        match (&self.contents, &other.contents) {
            (Contents::Null, Contents::Null) => true,
            (Contents::Word(a), Contents::Word(b)) => a == b,
            (Contents::Boxed(a), Contents::Boxed(b)) => a == b,
            _ => false,
        }
    }

    pub fn text(text: &str) -> Self {
        Arena::new().run(|| {
            // SAFETY: `to_server` returns a C string, and the result is copied before
            // its arena ends.
            unsafe {
                Cell::new(
                    Layout::of(pg_sys::TEXTOID),
                    Some(pg_sys::cstring_to_text(text::to_server(text)).into()),
                )
                .to_value()
            }
        })
    }

    pub fn bytea(bytes: &[u8]) -> Self {
        // SAFETY: the datum is a bytea in the current memory context, which is copied
        // and then freed.
        unsafe {
            let datum = bytes.into_datum();
            let value = Cell::new(Layout::of(pg_sys::BYTEAOID), datum).to_value();
            datum.inspect(|datum| pg_sys::pfree(datum.cast_mut_ptr()));
            value
        }
    }

    /// The memory that it takes.
    pub fn size(&self) -> usize {
        size_of::<Self>()
            + if let Contents::Boxed(words) = &self.contents { size_of_val(&**words) } else { 0 }
    }

    pub fn cell(&self) -> Cell<'_> {
        let datum = match &self.contents {
            Contents::Null => None,
            Contents::Word(datum) => Some(*datum),
            Contents::Boxed(words) => Some(Datum::from(words.as_ptr())),
        };
        Cell { layout: self.layout, datum, owner: PhantomData }
    }
}

/// One row of a result. The typed getters are for columns that the statement
/// is known to return with that type, and not as NULL.
#[derive(Clone, Copy)]
pub struct Row<'a>(pub(super) &'a [Cell<'a>]);

impl<'a> Row<'a> {
    pub fn cells(self, columns: RangeFrom<usize>) -> &'a [Cell<'a>] {
        &self.0[columns]
    }

    pub fn values(self, columns: RangeFrom<usize>) -> Vec<Value> {
        self.0[columns].iter().map(|cell| cell.to_value()).collect()
    }

    pub fn cell(self, column: usize) -> Cell<'a> {
        self.0[column]
    }

    fn required<T: FromDatum + IntoDatum>(self, column: usize) -> T {
        self.0[column].decode().expect("the column is not null")
    }

    pub fn bool(self, column: usize) -> bool {
        self.required(column)
    }

    pub fn int(self, column: usize) -> i32 {
        self.required(column)
    }

    pub fn bigint(self, column: usize) -> i64 {
        self.required(column)
    }

    pub fn double(self, column: usize) -> f64 {
        self.required(column)
    }

    pub fn ints(self, column: usize) -> Vec<i32> {
        self.required(column)
    }

    pub fn doubles(self, column: usize) -> Vec<f64> {
        self.required(column)
    }

    /// A `text[]`, whose elements may be NULL.
    pub fn texts(self, column: usize) -> Vec<Option<String>> {
        assert!(self.0[column].layout.oid == pg_sys::TEXTARRAYOID, "the column is a text[]");
        self.0[column].elements().into_iter().map(Cell::text).collect()
    }

    pub fn bytes(self, column: usize) -> &'a [u8] {
        assert!(self.0[column].layout.oid == pg_sys::BYTEAOID, "the column is a bytea");
        self.0[column].bytes()
    }

    pub fn oid(self, column: usize) -> Oid {
        self.required(column)
    }

    pub fn text(self, column: usize) -> String {
        self.0[column].text().expect("the column is not null")
    }

    /// A column that one of PostgreSQL's deparsing or quoting functions produced.
    pub fn deparsed(self, column: usize) -> Sql {
        Sql::from_deparser(self.text(column))
    }
}

/// An array, the layout of its elements, their values, and which of them are NULL, all in the
/// current memory context.
///
/// # Safety
/// `datum` must be an array.
pub(super) unsafe fn elements_of<'a>(
    datum: Datum,
) -> (*mut pg_sys::ArrayType, Layout, &'a mut [Datum], &'a mut [bool]) {
    let (mut values, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
    // SAFETY: an array names the type of its elements.
    unsafe {
        let array = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        let (element, (length, by_value, align)) = ((*array).elemtype, storage((*array).elemtype));
        pg_sys::deconstruct_array(
            array,
            element,
            length,
            by_value,
            align,
            &mut values,
            &mut nulls,
            &mut count,
        );
        let count = count as usize;
        (
            array,
            Layout::of(element),
            std::slice::from_raw_parts_mut(values, count),
            std::slice::from_raw_parts_mut(nulls, count),
        )
    }
}

/// A row's descriptor, its values, and which of them are NULL or dropped.
///
/// # Safety
/// `datum` must be a row.
pub(super) unsafe fn fields_of(datum: Datum) -> (pg_sys::TupleDesc, Vec<Datum>, Vec<bool>) {
    // SAFETY: a row names its own descriptor.
    unsafe {
        let header =
            pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast::<pg_sys::HeapTupleHeaderData>();
        let fields = (*header).t_choice.t_datum;
        let descriptor =
            pg_sys::lookup_rowtype_tupdesc_copy(fields.datum_typeid, fields.datum_typmod);
        let count = (*descriptor).natts as usize;
        let (mut values, mut nulls) = (vec![Datum::null(); count], vec![true; count]);
        let mut tuple = pg_sys::HeapTupleData { t_data: header, ..Default::default() };
        pg_sys::heap_deform_tuple(&mut tuple, descriptor, values.as_mut_ptr(), nulls.as_mut_ptr());
        for (is_null, field) in nulls.iter_mut().zip(attributes_of(descriptor)) {
            *is_null |= field.attisdropped;
        }
        (descriptor, values, nulls)
    }
}

pub(super) fn storage(ty: pg_sys::Oid) -> (i32, bool, std::ffi::c_char) {
    let (mut length, mut by_value, mut align) = (0, false, 0);
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::get_typlenbyvalalign(ty, &mut length, &mut by_value, &mut align) };
    (length.into(), by_value, align)
}
