//! The bit-packed encoding of a chunk; `docs/formats.md` gives the byte layout.

use bitpacking::{BitPacker, BitPacker4x};

use crate::Rows;

/// Numbers in a packed block.
pub const BLOCK: usize = BitPacker4x::BLOCK_LEN;
/// Width codes of value blocks that hold raw floats.
const RAW_F32: u8 = 32;
const RAW_F64: u8 = 64;
/// Decoded entries kept behind the current line before the buffers are rewound.
const SLACK: usize = 1024;
/// Adding 2^52 leaves a whole number in the low bits, and unlike a cast it vectorises.
const ROUNDER: f64 = (1u64 << 52) as f64;

/// A number type that counts can be decoded to.
pub trait Value: Copy + Default + std::ops::Mul<Output = Self> {
    /// The nearest value.
    fn from_i32(value: i32) -> Self;
    /// The nearest value.
    fn from_f64(value: f64) -> Self;
}

macro_rules! value {
    ($($t:ty),*) => {$(
        impl Value for $t {
            #[inline(always)]
            fn from_i32(value: i32) -> Self {
                value as $t
            }
            #[inline(always)]
            fn from_f64(value: f64) -> Self {
                value as $t
            }
        }
    )*};
}
value!(f32, f64);

fn pack(packer: BitPacker4x, block: &[u32; BLOCK], out: &mut Vec<u8>) {
    let width = packer.num_bits(block);
    out.push(width);
    let start = out.len();
    out.resize(start + BitPacker4x::compressed_block_size(width), 0);
    packer.compress(block, &mut out[start..], width);
}

/// Whether `value` is a whole number from 0 to below 2^52. Loops over this test vectorise.
#[inline(always)]
pub fn is_small_count(value: f64) -> bool {
    (0.0..ROUNDER).contains(&value) & (value + ROUNDER - ROUNDER == value)
}

fn pack_values(packer: BitPacker4x, values: &[f64], out: &mut Vec<u8>) {
    let mut block = [0; BLOCK];
    let mut whole = true;
    for (slot, &value) in block.iter_mut().zip(values) {
        whole &= is_small_count(value) & (value <= f64::from(i32::MAX));
        *slot = ((value + ROUNDER).to_bits() as u32).wrapping_sub(1);
    }
    let padded = values.iter().copied().chain(std::iter::repeat(1.0)).take(BLOCK);
    if whole {
        pack(packer, &block, out);
    } else if values.iter().all(|&v| f64::from(v as f32) == v) {
        out.push(RAW_F32);
        out.extend(padded.flat_map(|v| (v as f32).to_le_bytes()));
    } else {
        out.push(RAW_F64);
        out.extend(padded.flat_map(f64::to_le_bytes));
    }
}

/// Encodes lines whose values are all positive and finite. `ends` is as in [`Rows`].
pub fn encode(ends: &[usize], indices: &[u32], values: &[f64]) -> Vec<u8> {
    let packer = BitPacker4x::new();
    let mut out = Vec::with_capacity(2 * indices.len() + ends.len());
    let mut gaps = Vec::with_capacity(indices.len() + BLOCK);
    for lines in ends.chunks(BLOCK) {
        let mut lengths = [0; BLOCK];
        for (length, &end) in lengths.iter_mut().zip(lines) {
            let line = &indices[gaps.len()..end];
            *length = line.len() as u32;
            gaps.extend(line.first());
            gaps.extend(line.iter().skip(1).zip(line).map(|(next, before)| next.wrapping_sub(*before)));
        }
        pack(packer, &lengths, &mut out);
    }
    gaps.resize(gaps.len().next_multiple_of(BLOCK), 0);
    for (gaps, values) in gaps.as_chunks().0.iter().zip(values.chunks(BLOCK)) {
        pack(packer, gaps, &mut out);
        pack_values(packer, values, &mut out);
    }
    out
}

/// The bytes are not a chunk of the stated shape.
#[derive(Debug, PartialEq)]
pub struct Malformed;

/// Factors on the values of a chunk.
#[derive(Clone, Copy)]
pub enum Weights<'a> {
    /// One for each index.
    ByIndex(&'a [f32]),
    /// One for each line.
    ByLine(&'a [f32]),
}

/// The entries of one line.
pub struct Line<'a, T> {
    /// Their places in the line.
    pub indices: &'a [u32],
    /// Their values, times any weights.
    pub values: &'a [T],
    /// The values as they are stored, if there are weights.
    pub unweighted: Option<&'a [T]>,
}

/// Decodes a chunk a line at a time, so that the entries stay in the first-level cache.
pub struct Decoder<'a, T> {
    packer: BitPacker4x,
    bytes: &'a [u8],
    width: u32,
    lengths: std::vec::IntoIter<u32>,
    /// Running sums of gaps, until their line is handed out; indices from then on.
    indices: Vec<u32>,
    values: Vec<T>,
    /// The buffers hold undelivered entries at `next..filled`.
    next: usize,
    filled: usize,
    /// The running sum at the end of the last block, and at the end of the last line.
    block_sum: u32,
    line_sum: u32,
    weights: Option<Weights<'a>>,
    /// The weighted values of the current line.
    weighted: Vec<T>,
}

#[inline(always)]
fn take<'a>(bytes: &mut &'a [u8], widest: u8) -> Result<(u8, &'a [u8]), Malformed> {
    let width = *bytes.split_off_first().filter(|&&w| w <= widest).ok_or(Malformed)?;
    Ok((width, bytes.split_off(..usize::from(width) * BLOCK / 8).ok_or(Malformed)?))
}

impl<'a, T: Value> Decoder<'a, T> {
    /// Starts on a chunk of `lines` lines, none longer than `longest`, with indices below `width`.
    pub fn new(mut bytes: &'a [u8], lines: usize, width: u32, longest: u32) -> Result<Self, Malformed> {
        let packer = BitPacker4x::new();
        if lines.div_ceil(BLOCK) > bytes.len() {
            return Err(Malformed);
        }
        let mut lengths = vec![0; lines.next_multiple_of(BLOCK)];
        for block in lengths.chunks_mut(BLOCK) {
            let (bits, packed) = take(&mut bytes, 32)?;
            packer.decompress(packed, block, bits);
        }
        lengths.truncate(lines);
        let entries: u64 = lengths.iter().map(|&l| u64::from(l)).sum();
        let most = lengths.iter().copied().max().unwrap_or(0);
        if most > longest || 2 * entries.div_ceil(BLOCK as u64) > bytes.len() as u64 {
            return Err(Malformed);
        }
        let room = most as usize + SLACK + BLOCK;
        let indices = vec![0; room];
        let values = vec![T::default(); room];
        let lengths = lengths.into_iter();
        Ok(Self {
            packer,
            bytes,
            width,
            lengths,
            indices,
            values,
            next: 0,
            filled: 0,
            block_sum: 0,
            line_sum: 0,
            weights: None,
            weighted: Vec::new(),
        })
    }

    /// Multiplies the values by `weights` as they are decoded.
    #[must_use]
    pub fn weighted(self, weights: Weights<'a>) -> Self {
        Self { weights: Some(weights), ..self }
    }

    /// Whether it has weights.
    pub fn is_weighted(&self) -> bool {
        self.weights.is_some()
    }

    /// The lengths of the lines not yet decoded.
    pub fn lengths(&self) -> &[u32] {
        self.lengths.as_slice()
    }

    #[inline(always)]
    fn decode_block(&mut self) -> Result<(), Malformed> {
        let sums = &mut self.indices[self.filled..][..BLOCK];
        let (bits, packed) = take(&mut self.bytes, 32)?;
        self.packer.decompress_sorted(self.block_sum, packed, sums, bits);
        self.block_sum = sums[BLOCK - 1];
        let values = &mut self.values[self.filled..][..BLOCK];
        let (bits, packed) = take(&mut self.bytes, RAW_F64)?;
        if bits < RAW_F32 {
            let mut counts = [0; BLOCK];
            self.packer.decompress(packed, &mut counts, bits);
            for (value, count) in values.iter_mut().zip(counts) {
                *value = T::from_i32((count.min(i32::MAX as u32 - 1) + 1) as i32);
            }
        } else {
            decode_raw(bits, packed, values)?;
        }
        self.filled += BLOCK;
        Ok(())
    }

    /// Passes over `lines` lines. Indices count from the start of their line, so the blocks that lie
    /// wholly within these lines need not be unpacked.
    pub fn skip(&mut self, lines: usize) -> Result<(), Malformed> {
        let mut entries = 0;
        for _ in 0..lines {
            entries += self.lengths.next().ok_or(Malformed)? as usize;
        }
        let buffered = self.filled - self.next;
        if entries > buffered {
            // The block with the last of the entries is unpacked, since the next line may begin in it.
            let last = entries - buffered - 1;
            for _ in 0..last / BLOCK {
                take(&mut self.bytes, 32)?;
                take(&mut self.bytes, RAW_F64)?;
            }
            (self.next, self.filled) = (0, 0);
            self.decode_block()?;
            entries = last % BLOCK + 1;
        }
        if entries > 0 {
            self.next += entries;
            self.line_sum = self.indices[self.next - 1];
        }
        Ok(())
    }

    /// The indices and values of the next line.
    #[inline(always)]
    pub fn line(&mut self) -> Result<(&[u32], &[T]), Malformed> {
        self.whole_line().map(|line| (line.indices, line.values))
    }

    /// Like [`Self::line`], with the unweighted values too.
    #[inline(always)]
    pub fn whole_line(&mut self) -> Result<Line<'_, T>, Malformed> {
        let length = self.lengths.next().ok_or(Malformed)? as usize;
        if self.next > SLACK {
            self.indices.copy_within(self.next..self.filled, 0);
            self.values.copy_within(self.next..self.filled, 0);
            (self.next, self.filled) = (0, self.filled - self.next);
        }
        let span = self.next..self.next + length;
        while self.filled < span.end {
            self.decode_block()?;
        }
        self.next = span.end;
        let indices = &mut self.indices[span.clone()];
        let base = self.line_sum;
        self.line_sum = indices.last().copied().unwrap_or(base);
        let mut outside = false;
        for index in indices.iter_mut() {
            *index = index.wrapping_sub(base);
            outside |= *index >= self.width;
        }
        if outside {
            return Err(Malformed);
        }
        let stored = &self.values[span];
        let Some(weights) = self.weights else {
            return Ok(Line { indices, values: stored, unweighted: None });
        };
        self.weighted.resize(self.weighted.len().max(length), T::default());
        let values = &mut self.weighted[..length];
        match weights {
            Weights::ByIndex(weights) => {
                for ((value, &stored), &index) in values.iter_mut().zip(stored).zip(&*indices) {
                    *value = stored * T::from_f64(weights[index as usize].into());
                }
            }
            Weights::ByLine(weights) => {
                let weight = T::from_f64(weights[weights.len() - self.lengths.len() - 1].into());
                values.iter_mut().zip(stored).for_each(|(value, &stored)| *value = stored * weight);
            }
        }
        Ok(Line { indices, values, unweighted: Some(stored) })
    }
}

fn decode_raw<T: Value>(code: u8, packed: &[u8], values: &mut [T]) -> Result<(), Malformed> {
    for (i, slot) in values.iter_mut().enumerate() {
        let value = match code {
            RAW_F32 => f64::from(f32::from_le_bytes(packed.as_chunks().0[i])),
            RAW_F64 => f64::from_le_bytes(packed.as_chunks().0[i]),
            _ => return Err(Malformed),
        };
        if !(value > 0.0 && value.is_finite()) {
            return Err(Malformed);
        }
        *slot = T::from_f64(value);
    }
    Ok(())
}

impl Decoder<'_, f64> {
    /// Decodes all remaining lines.
    pub fn rows(mut self) -> Result<Rows, Malformed> {
        let mut rows = Rows::with_capacity(self.lengths().iter().map(|&l| l as usize).sum());
        while !self.lengths().is_empty() {
            let (indices, values) = self.line()?;
            rows.extend(indices, values);
            rows.end_line();
        }
        Ok(rows)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn batch() -> impl Strategy<Value = Rows> {
        let value = prop_oneof![
            200 => (1u32..9).prop_map(f64::from),
            1 => prop::sample::select(vec![2147483647.0, 2147483648.0, 9007199254740991.0, 0.5, 0.1]),
        ];
        let index = prop_oneof![50 => 0u32..5000, 1 => 0..u32::MAX];
        let line = prop_oneof![4 => 0usize..3, 1 => 0usize..700]
            .prop_flat_map(move |n| vec((index.clone(), value.clone()), n));
        vec(line, 0..140).prop_map(|lines| {
            let mut rows = Rows::default();
            for mut line in lines {
                line.sort_by_key(|e| e.0);
                line.into_iter().for_each(|(index, value)| rows.push(index, value));
                rows.end_line();
            }
            rows
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 128, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn decoding_inverts_encoding(rows in batch()) {
            let bytes = encode(&rows.ends, &rows.indices, &rows.values);
            prop_assert_eq!(Decoder::new(&bytes, rows.ends.len(), u32::MAX, 700).unwrap().rows(), Ok(rows));
        }

        #[test]
        fn lines_are_the_same_after_skipping_others(rows in batch(), gaps in vec(0usize..9, 140)) {
            let bytes = encode(&rows.ends, &rows.indices, &rows.values);
            let mut decoder = Decoder::<f64>::new(&bytes, rows.ends.len(), u32::MAX, 700).unwrap();
            let mut lines = rows.lines();
            for gap in gaps {
                let Some(line) = lines.nth(gap) else { break };
                decoder.skip(gap).unwrap();
                prop_assert_eq!(decoder.line(), Ok(line));
            }
        }

        #[test]
        fn a_cut_off_chunk_is_refused(rows in batch(), cut in 1usize..40) {
            let bytes = encode(&rows.ends, &rows.indices, &rows.values);
            prop_assume!(cut <= bytes.len());
            let decoder = Decoder::new(&bytes[..bytes.len() - cut], rows.ends.len(), u32::MAX, 700);
            prop_assert_eq!(decoder.and_then(Decoder::rows), Err(Malformed));
        }

        #[test]
        fn any_bytes_give_an_error_or_entries_in_range(bytes in vec(0u8..6, 0..3000), lines in 0usize..200) {
            if let Ok(rows) = Decoder::new(&bytes, lines, 50, 50).and_then(Decoder::rows) {
                prop_assert!(rows.indices.iter().all(|&i| i < 50) && rows.values.iter().all(|&v| v > 0.0));
            }
        }
    }
}
