//! Turns the bytes of a text file into UTF-8.

use std::io::{self, BufRead, BufReader, Cursor, Read};

/// The first bytes of common files that are not text, each with a description for the error.
const SIGNATURES: [(&[u8], &str); 9] = [
    (b"\x1f\x8b", "compressed with gzip; unpack it first"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd; unpack it first"),
    (b"PK\x03\x04", "a zip archive or a workbook; unpack it first"),
    (b"\xd0\xcf\x11\xe0", "an old or an encrypted Excel file; save it as xlsx or CSV"),
    (b"\xfd7zXZ", "compressed with xz; unpack it first"),
    (b"BZh91AY", "compressed with bzip2; unpack it first"),
    (b"PAR1\x15", "a Parquet file"),
    (b"SQLite format 3\0", "a SQLite database"),
    (b"%PDF-", "a PDF file"),
];

/// Converts UTF-16 and UTF-32 to UTF-8. Most text starts with an ASCII character, so its zero bytes reveal the encoding
/// if there is no byte-order mark. A byte-order mark is passed through as U+FEFF.
pub(super) fn to_utf8<'a>(mut input: impl Read + Send + 'a) -> io::Result<Box<dyn Read + Send + 'a>> {
    let mut head = Vec::new();
    input.by_ref().take(16).read_to_end(&mut head)?;
    if let Some((_, what)) = SIGNATURES.iter().find(|(signature, _)| head.starts_with(signature)) {
        return Err(invalid(&format!("this is {what}")));
    }
    let wide = match head[..] {
        [0xff, 0xfe, 0, 0, ..] | [1..=255, 0, 0, 0, ..] => Some((4, false)),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=255, ..] => Some((4, true)),
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => Some((2, false)),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => Some((2, true)),
        _ => None,
    };
    let input = Cursor::new(head).chain(input);
    Ok(match wide {
        Some((unit_bytes, big_endian)) => Box::new(BufReader::new(WideText {
            input: BufReader::new(input),
            unit_bytes,
            big_endian,
            failure: None,
        })),
        None => Box::new(input),
    })
}

/// Decodes UTF-16 or UTF-32. It is read through a `BufReader`, so there is always room for a whole character.
struct WideText<R> {
    input: BufReader<R>,
    unit_bytes: usize,
    big_endian: bool,
    /// An error that is delayed until the text before it has been returned, so that its position is known.
    failure: Option<io::Error>,
}

impl<R: Read> WideText<R> {
    fn unit(&mut self) -> io::Result<u32> {
        let mut bytes = [0; 4];
        let unit = &mut bytes[..self.unit_bytes];
        self.input.read_exact(unit).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => invalid("the text ends in the middle of a character"),
            _ => error,
        })?;
        if self.big_endian {
            unit.reverse();
        }
        Ok(u32::from_le_bytes(bytes))
    }

    fn character(&mut self) -> io::Result<Option<char>> {
        if self.input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let first = self.unit()?;
        let character = match first {
            0xd800..0xdc00 if self.unit_bytes == 2 => {
                char::decode_utf16([first as u16, self.unit()? as u16]).next().and_then(Result::ok)
            }
            _ => char::from_u32(first),
        };
        character.map(Some).ok_or_else(|| invalid(&format!("this is not valid UTF-{}", self.unit_bytes * 8)))
    }
}

impl<R: Read> Read for WideText<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let mut written = 0;
        while self.failure.is_none() && out.len() - written >= 4 {
            match self.character() {
                Ok(Some(character)) => written += character.encode_utf8(&mut out[written..]).len(),
                Ok(None) => break,
                Err(error) => self.failure = Some(error),
            }
        }
        self.failure.take_if(|_| written == 0).map_or(Ok(written), Err)
    }
}

pub(super) fn invalid(cause: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}
