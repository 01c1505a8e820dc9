//! The content encodings, and the choice between them.

use std::io::{self, Write};

use axum::http::{HeaderMap, header};

use crate::pages::negotiation::weighted;

/// The window of Brotli and zstd is 128 KiB. The repetitions in JSON are close together, so a larger one gains little.
const WINDOW_BITS: u32 = 17;
// These levels are the fastest that still fit their codes to the text.
const GZIP_LEVEL: u32 = 2;
const BROTLI_LEVEL: u32 = 2;
const ZSTD_LEVEL: i32 = 1;

#[derive(Clone, Copy)]
pub(super) enum Encoding {
    Zstd,
    Brotli,
    Gzip,
}

impl Encoding {
    /// Returns the encoding with the highest weight in `Accept-Encoding`, or `None` if the client prefers none.
    pub fn negotiate(request: &HeaderMap) -> Option<Self> {
        let weight_of = |names: &[&str]| {
            let lines = request.get_all(header::ACCEPT_ENCODING).iter().filter_map(|line| line.to_str().ok());
            let mut entries = lines.flat_map(weighted);
            let entry = entries.find(|(given, _)| names.iter().any(|name| given.eq_ignore_ascii_case(name)));
            entry.map(|(_, weight)| weight)
        };
        let named = [
            (Self::Zstd, weight_of(&["zstd"])),
            (Self::Brotli, weight_of(&["br"])),
            (Self::Gzip, weight_of(&["gzip", "x-gzip"])),
        ];
        let wildcard = weight_of(&["*"]);
        // The first of equal weights wins. That is the fastest among the named ones, and the most common one for `*`.
        let unnamed = named.iter().rev().filter(|(_, weight)| weight.is_none());
        let (encoding, weight) = (named.into_iter())
            .chain(unnamed.map(|(encoding, _)| (*encoding, wildcard)))
            .filter_map(|(encoding, weight)| Some((encoding, weight?)))
            .reduce(|best, next| if next.1 > best.1 { next } else { best })?;
        let identity = weight_of(&["identity"]).or(wildcard).unwrap_or(0.0);
        (weight > 0.0 && weight >= identity).then_some(encoding)
    }

    /// The value of `Content-Encoding`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Zstd => "zstd",
            Self::Brotli => "br",
            Self::Gzip => "gzip",
        }
    }

    /// An upper bound on the memory of an encoder, without its output.
    pub fn working_bytes(self) -> usize {
        match self {
            Self::Zstd => 1 << 20,
            Self::Brotli => 2 << 20,
            Self::Gzip => 512 << 10,
        }
    }
}

/// A compressor that writes to memory.
pub(super) enum Encoder {
    Zstd(zstd::Encoder<'static, Vec<u8>>),
    Brotli(Box<brotli::CompressorWriter<Vec<u8>>>),
    Gzip(flate2::write::GzEncoder<Vec<u8>>),
}

impl Encoder {
    /// `length` is the exact size of the input.
    pub fn new(encoding: Encoding, length: usize) -> io::Result<Self> {
        Ok(match encoding {
            Encoding::Zstd => {
                let mut encoder = zstd::Encoder::new(Vec::new(), ZSTD_LEVEL)?;
                encoder.window_log(WINDOW_BITS)?;
                // With the size, zstd allocates smaller tables for a small input.
                encoder.set_pledged_src_size(Some(length as u64))?;
                Self::Zstd(encoder)
            }
            Encoding::Brotli => Self::Brotli(Box::new(brotli::CompressorWriter::new(
                Vec::new(),
                4096,
                BROTLI_LEVEL,
                WINDOW_BITS,
            ))),
            Encoding::Gzip => {
                Self::Gzip(flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(GZIP_LEVEL)))
            }
        })
    }

    /// Compresses `input`, and returns the buffer with all output so far.
    pub fn write(&mut self, input: &[u8]) -> io::Result<&Vec<u8>> {
        match self {
            Self::Zstd(encoder) => encoder.write_all(input).map(|()| encoder.get_ref()),
            Self::Brotli(encoder) => encoder.write_all(input).map(|()| encoder.get_ref()),
            Self::Gzip(encoder) => encoder.write_all(input).map(|()| encoder.get_ref()),
        }
    }

    pub fn finish(self) -> io::Result<Vec<u8>> {
        match self {
            Self::Zstd(encoder) => encoder.finish(),
            Self::Brotli(encoder) => encoder.finish(),
            Self::Gzip(encoder) => encoder.finish(),
        }
    }
}
