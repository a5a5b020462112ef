//! Reads names and annotations: plain datasets, and fields of compound ones.

use std::ffi::{CStr, c_char};
use std::ops::Range;
use std::sync::Arc;

use arrow_array::builder::StringBuilder;
use arrow_array::{ArrayRef, BooleanArray, Float64Array, Int64Array};
use hdf5::types::{CompoundField, CompoundType, TypeDescriptor};
use hdf5::{Dataspace, Datatype, H5Type};
use hdf5_sys::h5::H5free_memory;
use hdf5_sys::h5d::H5Dread;
use hdf5_sys::h5p::H5P_DEFAULT;

use super::Data;
use crate::{Result, table};

/// Strings read at a time.
const SLICE: usize = 1 << 14;

impl Data<'_> {
    fn kind(&self) -> Option<TypeDescriptor> {
        self.dataset.dtype().and_then(|t| t.to_descriptor()).ok()
    }

    /// The dataset as a column; `None` unless it is a list of numbers, booleans or text.
    pub fn column(&self) -> Result<Option<ArrayRef>> {
        match self.kind() {
            Some(kind) if self.dataset.ndim() == 1 => self.typed(&kind, None),
            _ => Ok(None),
        }
    }

    /// The fields of a compound dataset that can be columns.
    pub fn fields(&self) -> Result<table::Columns> {
        let Some(TypeDescriptor::Compound(compound)) = self.kind() else {
            return Err(self.error("it is not a table"));
        };
        let field =
            |f: &CompoundField| Ok(self.typed(&f.ty, Some(&f.name))?.map(|array| (f.name.clone(), array)));
        compound.fields.iter().filter_map(|f| field(f).transpose()).collect()
    }

    /// The dataset as a column, which it must be.
    pub fn names(&self) -> Result<ArrayRef> {
        self.column()?.ok_or_else(|| self.error("it is not a list of names"))
    }

    /// The dataset as text.
    pub fn strings(&self) -> Result<Vec<String>> {
        table::as_strings(&self.names()?, self.path)
    }

    fn typed(&self, kind: &TypeDescriptor, field: Option<&str>) -> Result<Option<ArrayRef>> {
        use TypeDescriptor::*;
        let all = 0..self.len()?;
        Ok(Some(match kind {
            Integer(_) | Unsigned(_) | Enum(_) => {
                Arc::new(Int64Array::from(self.read::<i64>(&i64::type_descriptor(), field, all)?))
            }
            Float(_) => {
                Arc::new(Float64Array::from(self.read::<f64>(&f64::type_descriptor(), field, all)?))
            }
            Boolean => Arc::new(
                self.read::<u8>(kind, field, all)?.iter().map(|&b| Some(b != 0)).collect::<BooleanArray>(),
            ),
            FixedAscii(_) | FixedUnicode(_) | VarLenAscii | VarLenUnicode => {
                let mut texts = StringBuilder::new();
                for start in all.clone().step_by(SLICE) {
                    self.append_texts(kind, field, start..all.end.min(start + SLICE), &mut texts)?;
                }
                Arc::new(texts.finish())
            }
            _ => return Ok(None),
        }))
    }

    fn append_texts(
        &self,
        kind: &TypeDescriptor,
        field: Option<&str>,
        span: Range<usize>,
        texts: &mut StringBuilder,
    ) -> Result<()> {
        if let TypeDescriptor::FixedAscii(size) | TypeDescriptor::FixedUnicode(size) = *kind {
            for padded in self.read::<u8>(kind, field, span)?.chunks(size.max(1)) {
                texts.append_value(String::from_utf8_lossy(
                    padded.split(|&b| b == 0).next().unwrap_or_default(),
                ));
            }
            return Ok(());
        }
        for address in self.read::<usize>(kind, field, span)? {
            let text = std::ptr::with_exposed_provenance_mut::<c_char>(address);
            if text.is_null() {
                texts.append_value("");
                continue;
            }
            // SAFETY: for variable-length strings the library returns NUL-terminated allocations
            // that the caller owns. Each is read once, then given back.
            hdf5::sync::sync(|| unsafe {
                texts.append_value(CStr::from_ptr(text).to_string_lossy());
                H5free_memory(text.cast());
            });
        }
        Ok(())
    }

    /// Reads `span` as `kind`, whose size must be a multiple of `T`'s.
    fn read<T: bytemuck::Pod>(
        &self,
        kind: &TypeDescriptor,
        field: Option<&str>,
        span: Range<usize>,
    ) -> Result<Vec<T>> {
        let size = kind.size();
        let mut values = vec![T::zeroed(); span.len() * size.div_ceil(size_of::<T>())];
        let kind = field.map_or(kind.clone(), |name| {
            TypeDescriptor::Compound(CompoundType {
                fields: vec![CompoundField::new(name, kind.clone(), 0, 0)],
                size,
            })
        });
        let mut read = || {
            let (kind, to) = (Datatype::from_descriptor(&kind)?, Dataspace::try_new(span.len())?);
            let from = self.dataset.space()?.select(span.clone())?;
            let (id, buffer) = (self.dataset.id(), values.as_mut_ptr().cast());
            // SAFETY: the library lock is held, and the buffer has room for `span.len()` of `kind`.
            hdf5::sync::sync(|| {
                hdf5::h5check(unsafe { H5Dread(id, kind.id(), to.id(), from.id(), H5P_DEFAULT, buffer) })
            })
        };
        if !span.is_empty() {
            read().map_err(|e| self.error(e))?;
        }
        Ok(values)
    }
}
