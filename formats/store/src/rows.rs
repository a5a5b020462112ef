//! A batch of sparse lines in memory.

/// Consecutive lines of a sparse matrix: cells, unless said otherwise.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Rows {
    /// Where each line ends in `indices` and `values`.
    pub ends: Vec<usize>,
    /// The position of each entry in its line.
    pub indices: Vec<u32>,
    /// The value of each entry.
    pub values: Vec<f64>,
}

impl Rows {
    /// An empty batch with room for `entries`.
    pub fn with_capacity(entries: usize) -> Self {
        Self { ends: Vec::new(), indices: Vec::with_capacity(entries), values: Vec::with_capacity(entries) }
    }

    /// Adds an entry to the open line.
    #[inline]
    pub fn push(&mut self, index: u32, value: f64) {
        self.indices.push(index);
        self.values.push(value);
    }

    /// Adds entries to the open line.
    pub fn extend(&mut self, indices: &[u32], values: &[f64]) {
        self.indices.extend_from_slice(indices);
        self.values.extend_from_slice(values);
    }

    /// Closes the open line.
    pub fn end_line(&mut self) {
        self.ends.push(self.indices.len());
    }

    /// Entries plus lines: a measure of the memory held.
    pub fn weight(&self) -> usize {
        self.indices.len() + self.ends.len()
    }

    /// The indices and values of one line.
    pub fn line(&self, line: usize) -> (&[u32], &[f64]) {
        let span = line.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[line];
        (&self.indices[span.clone()], &self.values[span])
    }

    /// The indices and values of each line.
    pub fn lines(&self) -> impl Iterator<Item = (&[u32], &[f64])> {
        (0..self.ends.len()).map(|line| self.line(line))
    }

    /// Sorts each line, drops zeros and sums entries that share an index. Returns how many entries
    /// were summed into another.
    pub fn canonicalise(&mut self) -> u64 {
        let mut start = 0;
        let mut kept = 0;
        let mut duplicates = 0;
        let mut pairs: Vec<(u32, f64)> = Vec::new();
        for end in &mut self.ends {
            let indices = &self.indices[start..*end];
            let values = &self.values[start..*end];
            if indices.is_sorted_by(|a, b| a < b) && !values.contains(&0.0) {
                if kept != start {
                    self.indices.copy_within(start..*end, kept);
                    self.values.copy_within(start..*end, kept);
                }
                kept += *end - start;
            } else {
                pairs.clear();
                pairs.extend(indices.iter().copied().zip(values.iter().copied()).filter(|p| p.1 != 0.0));
                pairs.sort_by_key(|p| p.0);
                for same in pairs.chunk_by(|a, b| a.0 == b.0) {
                    self.indices[kept] = same[0].0;
                    self.values[kept] = same.iter().map(|p| p.1).sum();
                    duplicates += same.len() as u64 - 1;
                    kept += 1;
                }
            }
            start = std::mem::replace(end, kept);
        }
        self.indices.truncate(kept);
        self.values.truncate(kept);
        duplicates
    }
}
