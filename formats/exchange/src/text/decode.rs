//! Opens text whatever its compression, encoding and line endings.

use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;
use topicstream_store::digest::{open_input, starts_with};
use topicstream_store::{Error, Result};

/// The error for a failed read of decoded text.
pub fn read_error(path: &Path, error: &io::Error) -> Error {
    match error.raw_os_error() {
        Some(_) => Error::io(path, "read", error),
        None => Error::malformed(path, format!("the compressed data is cut off or damaged ({error})")),
    }
}

/// Turns every CR or CRLF into LF.
struct Newlines<R> {
    source: R,
    after_return: bool,
}

impl<R: Read> Read for Newlines<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let length = self.source.read(buffer)?;
            if length == 0 || !(self.after_return || buffer[..length].contains(&b'\r')) {
                return Ok(length);
            }
            let mut kept = 0;
            for i in 0..length {
                let byte = buffer[i];
                if !(std::mem::replace(&mut self.after_return, byte == b'\r') && byte == b'\n') {
                    buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                    kept += 1;
                }
            }
            if kept > 0 {
                return Ok(kept);
            }
        }
    }
}

const GZIP: &[u8] = &[0x1f, 0x8b];
const ZSTD: &[u8] = &[0x28, 0xb5, 0x2f, 0xfd];

/// Whether bytes that start like this are compressed with gzip or zstd.
pub fn is_compressed(head: &[u8]) -> bool {
    head.starts_with(GZIP) || head.starts_with(ZSTD)
}

/// The bytes of a file, without any compression by gzip or zstd.
pub fn decompressed(path: &Path) -> Result<Box<dyn Read + Send>> {
    let file = BufReader::new(open_input(path)?);
    Ok(if starts_with(path, GZIP)? {
        Box::new(flate2::bufread::MultiGzDecoder::new(file))
    } else if starts_with(path, ZSTD)? {
        Box::new(zstd::Decoder::with_buffer(file).map_err(|e| read_error(path, &e))?)
    } else {
        Box::new(file)
    })
}

/// Opens a text file as UTF-8 with LF line endings, whatever it was saved as.
pub fn open(path: &Path) -> Result<Box<dyn BufRead + Send>> {
    let mut bytes = BufReader::with_capacity(1 << 16, decompressed(path)?);
    // Without a byte-order mark, UTF-16 shows as ASCII alternating with zeros.
    let unmarked = match bytes.fill_buf().map_err(|e| read_error(path, &e))? {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(Error::input(path, "the text is UTF-32", "save it as UTF-8"));
        }
        [1..=127, 0, 1..=127, 0, ..] => Some(encoding_rs::UTF_16LE),
        [0, 1..=127, 0, 1..=127, ..] => Some(encoding_rs::UTF_16BE),
        _ => None,
    };
    let source =
        DecodeReaderBytesBuilder::new().encoding(unmarked).utf8_passthru(true).strip_bom(true).build(bytes);
    Ok(Box::new(BufReader::with_capacity(1 << 16, Newlines { source, after_return: false })))
}
