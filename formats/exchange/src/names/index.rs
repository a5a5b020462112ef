//! Finds rows by name, from hashes of the names.

/// 96 bits of a name's hash. Among a billion names, the chance that any two share one is below 1e-9,
/// even after [`NameIndex`] has used two of the bits.
pub type NameKey = [u32; 3];

/// The key of a name.
pub fn key(name: &str) -> NameKey {
    let hash = xxhash_rust::xxh3::xxh3_128(name.as_bytes());
    [(hash >> 64) as u32, (hash >> 32) as u32, hash as u32]
}

/// The low bits of an entry's key hold its rank, from 0 to 3.
const RANK_BITS: u32 = 3;
/// Set in an entry's row once it has been handed out. Rows are below 2^31.
const SPENT: u32 = 1 << 31;

/// A row may go by several names, and a name may stand for several rows. The rows of a name come in
/// order of rank, then in their own order.
#[derive(Default)]
pub struct NameIndex {
    entries: Vec<(NameKey, u32)>,
}

impl NameIndex {
    /// The memory that each name takes.
    pub const BYTES_PER_NAME: usize = size_of::<(NameKey, u32)>();

    /// Builds an index of about `names` names. `fill` passes each name, rank and row to its argument.
    pub fn build<E>(
        names: usize,
        fill: impl FnOnce(&mut dyn FnMut(&str, u32, usize)) -> Result<(), E>,
    ) -> Result<Self, E> {
        let mut index = Self::default();
        index.extend(names, fill).map(|()| index)
    }

    /// Indexes the rows of a table by the text in one column.
    pub fn of_column(table: &crate::table::TableReader, column: &str) -> topicstream_store::Result<Self> {
        Self::build(table.rows(), |add| {
            table.each_text(column, |row, name| {
                add(name, 0, row);
                Ok(())
            })
        })
    }

    /// Adds about `names` names.
    pub fn extend<E>(
        &mut self,
        names: usize,
        fill: impl FnOnce(&mut dyn FnMut(&str, u32, usize)) -> Result<(), E>,
    ) -> Result<(), E> {
        self.entries.reserve_exact(names);
        fill(&mut |name, rank, row| {
            let [high, middle, low] = key(name);
            self.entries.push(([high, middle, low & !RANK_BITS | rank], row as u32));
        })?;
        rayon::slice::ParallelSliceMut::par_sort_unstable(self.entries.as_mut_slice());
        Ok(())
    }

    /// Takes back all the rows that were handed out.
    pub fn take_back(&mut self) {
        self.entries.iter_mut().for_each(|entry| entry.1 &= !SPENT);
    }

    /// The number of names.
    pub fn names(&self) -> usize {
        self.entries.len()
    }

    /// How many names are the same as an earlier one of their rank.
    pub fn repeats(&self) -> usize {
        self.entries.windows(2).filter(|pair| pair[0].0 == pair[1].0).count()
    }

    fn span(&self, name: &str) -> std::ops::Range<usize> {
        let [high, middle, low] = key(name);
        let start = self.entries.partition_point(|entry| entry.0 < [high, middle, low & !RANK_BITS]);
        let last = [high, middle, low | RANK_BITS];
        // Most names have one entry, so the search widens from there.
        let rest = &self.entries[start..];
        let mut reach = 1;
        while rest.get(reach).is_some_and(|entry| entry.0 <= last) {
            reach *= 2;
        }
        start..start + rest[..reach.min(rest.len())].partition_point(|entry| entry.0 <= last)
    }

    /// The rows that go by `name`.
    pub fn rows(&self, name: &str) -> impl Iterator<Item = usize> + use<'_> {
        self.entries[self.span(name)].iter().map(|entry| (entry.1 & !SPENT) as usize)
    }

    /// Whether some row has `name` at this rank.
    pub fn has(&self, name: &str, rank: u32) -> bool {
        self.entries[self.span(name)].binary_search_by_key(&rank, |entry| entry.0[2] & RANK_BITS).is_ok()
    }

    /// Hands out the rows that go by `name`, one in each call.
    pub fn next_row(&mut self, name: &str) -> Option<usize> {
        let span = self.span(name);
        let entries = &mut self.entries[span];
        let entry = entries.get_mut(entries.partition_point(|entry| entry.1 & SPENT != 0))?;
        entry.1 |= SPENT;
        Some((entry.1 & !SPENT) as usize)
    }
}
