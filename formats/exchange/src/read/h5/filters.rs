//! Decoders for the compression filters that hdf5plugin adds to HDF5: zstd, LZ4 and Blosc.

use std::ffi::{c_uint, c_void};
use std::io::Read;
use std::sync::Once;
use std::sync::atomic::{AtomicUsize, Ordering};

use hdf5_sys::h5::{H5allocate_memory, H5free_memory};
use hdf5_sys::h5z::{H5Z_CLASS_T_VERS, H5Z_FLAG_REVERSE, H5Z_class2_t, H5Z_func_t, H5Zregister};

/// The ids that the HDF Group has registered.
const BLOSC: i32 = 32001;
const LZ4: i32 = 32004;
const ZSTD: i32 = 32015;
/// The library's own filters have ids up to this, and LZF is built in as well.
const LAST_STANDARD: i32 = 6;
const LZF: i32 = 32000;
const SZIP: i32 = 4;

/// No chunk may inflate beyond this: the largest that any dataset has declared and held memory for.
static LARGEST_CHUNK: AtomicUsize = AtomicUsize::new(0);

pub fn allow_chunks_of(bytes: usize) {
    // Another filter may have added a checksum.
    LARGEST_CHUNK.fetch_max(bytes.saturating_add(64), Ordering::Relaxed);
}

pub fn is_supported(id: i32) -> bool {
    (id <= LAST_STANDARD && id != SZIP) || [LZF, BLOSC, LZ4, ZSTD].contains(&id)
}

fn unpack_zstd(packed: &[u8], limit: usize) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    zstd::Decoder::with_buffer(packed).ok()?.take(limit as u64 + 1).read_to_end(&mut bytes).ok()?;
    (bytes.len() <= limit).then_some(bytes)
}

/// The sizes of the whole and of a block, then each block after its stored size, all big-endian.
fn unpack_lz4(packed: &[u8], limit: usize) -> Option<Vec<u8>> {
    let (size, rest) = packed.split_first_chunk()?;
    let (block_size, mut rest) = rest.split_first_chunk()?;
    let mut bytes = vec![0; usize::try_from(u64::from_be_bytes(*size)).ok().filter(|&size| size <= limit)?];
    for block in bytes.chunks_mut((u32::from_be_bytes(*block_size) as usize).max(1)) {
        let (length, tail) = rest.split_first_chunk()?;
        let (stored, tail) = tail.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        rest = tail;
        if stored.len() == block.len() {
            block.copy_from_slice(stored);
        } else if lz4_flex::block::decompress_into(stored, block).ok()? != block.len() {
            return None;
        }
    }
    Some(bytes)
}

fn unpack_blosc(packed: &[u8], limit: usize) -> Option<Vec<u8>> {
    let mut size = 0;
    // SAFETY: Blosc reads at most `packed.len()` bytes here.
    let is_valid =
        unsafe { blosc_src::blosc_cbuffer_validate(packed.as_ptr().cast(), packed.len(), &mut size) } == 0;
    let mut bytes = (is_valid && size <= limit).then(|| vec![0_u8; size])?;
    // SAFETY: the header agrees with the length of `packed`, and the output has `size` bytes.
    let written = unsafe {
        blosc_src::blosc_decompress_ctx(packed.as_ptr().cast(), bytes.as_mut_ptr().cast(), size, 1)
    };
    (usize::try_from(written) == Ok(size)).then_some(bytes)
}

/// Replaces the library's buffer by what it unpacks to, and returns the new length, or 0 on failure.
unsafe extern "C" fn decode<const ID: i32>(
    flags: c_uint,
    _parameter_count: usize,
    _parameters: *const c_uint,
    length: usize,
    capacity: *mut usize,
    buffer: *mut *mut c_void,
) -> usize {
    let unpack = match ID {
        BLOSC => unpack_blosc,
        LZ4 => unpack_lz4,
        _ => unpack_zstd,
    };
    // SAFETY: the library passes a buffer of `length` bytes that it allocated, and takes over the new one.
    unsafe {
        let bytes = unpack(
            std::slice::from_raw_parts((*buffer).cast(), length),
            LARGEST_CHUNK.load(Ordering::Relaxed),
        );
        let Some(bytes) = bytes.filter(|_| flags & H5Z_FLAG_REVERSE != 0) else { return 0 };
        let unpacked = H5allocate_memory(bytes.len(), 0);
        if unpacked.is_null() {
            return 0;
        }
        unpacked.cast::<u8>().copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        H5free_memory(buffer.replace(unpacked));
        *capacity = bytes.len();
        bytes.len()
    }
}

/// Makes the library know the decoders.
pub fn register() {
    static REGISTERED: Once = Once::new();
    REGISTERED.call_once(|| {
        let decoders: [(i32, H5Z_func_t); 3] =
            [(BLOSC, Some(decode::<BLOSC>)), (LZ4, Some(decode::<LZ4>)), (ZSTD, Some(decode::<ZSTD>))];
        for (id, filter) in decoders {
            let class = H5Z_class2_t {
                version: H5Z_CLASS_T_VERS as _,
                id,
                decoder_present: 1,
                name: c"topicstream".as_ptr(),
                filter,
                ..Default::default()
            };
            // SAFETY: the library lock is held, and the library copies the class.
            hdf5::sync::sync(|| unsafe { H5Zregister(std::ptr::from_ref(&class).cast()) });
        }
    });
}
