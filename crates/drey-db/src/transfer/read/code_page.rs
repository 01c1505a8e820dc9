//! Reads text that may be in a legacy code page. A file does not name its code page, so it may have to be guessed.

use std::io::{self, Cursor, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8};

use super::Context;
use super::detect::Input;
use crate::Result;
use crate::transfer::encoding::{self, invalid};

const BLOCK_BYTES: u64 = 256 * 1024;

/// Returns the input as validated UTF-8.
pub(super) fn to_utf8(input: Input, context: &Context) -> Result<Input> {
    let named = context.options.encoding.as_ref().map(|label| {
        let unknown =
            || context.refuse(format!("there is no encoding {label:?}; name one such as windows-1252"));
        Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(unknown)
    });
    let named = named.transpose()?;
    let input =
        if named.is_some() { input } else { encoding::to_utf8(input).map_err(context.unreadable())? };
    Ok(Box::new(Decoding {
        input,
        decoder: named.unwrap_or(UTF_8).new_decoder(),
        may_guess: named.is_none(),
        decoded: Cursor::default(),
        ended: false,
        failure: None,
        context: context.clone(),
    }))
}

struct Decoding {
    input: Input,
    decoder: Decoder,
    /// Whether the encoding is still open, because none was named and all text so far was ASCII.
    may_guess: bool,
    decoded: Cursor<Vec<u8>>,
    ended: bool,
    /// An error that is delayed until the text before it has been returned, so that its position is known.
    failure: Option<io::Error>,
    context: Context,
}

impl Decoding {
    fn fill(&mut self) {
        let mut block = Vec::new();
        self.read_into(&mut block);
        if self.may_guess && !block.is_ascii() {
            self.read_into(&mut block);
            self.guess(&block);
        }
        let mut text = std::mem::take(self.decoded.get_mut());
        text.resize(self.decoder.max_utf8_buffer_length_without_replacement(block.len()).unwrap_or(0), 0);
        let (outcome, _, written) =
            self.decoder.decode_to_utf8_without_replacement(&block, &mut text, self.ended);
        text.truncate(written);
        if outcome != DecoderResult::InputEmpty {
            let name = self.decoder.encoding().name();
            let cause = format!(
                "this is not {name}, unlike the text around it; fix it, or name the encoding with --encoding"
            );
            (self.ended, self.failure) = (true, self.failure.take().or(Some(invalid(&cause))));
        }
        self.decoded = Cursor::new(text);
    }

    fn read_into(&mut self, block: &mut Vec<u8>) {
        if !self.ended {
            let read = self.input.by_ref().take(BLOCK_BYTES).read_to_end(block);
            self.ended = read.as_ref().map_or(true, |read| (*read as u64) < BLOCK_BYTES);
            self.failure = read.err();
        }
    }

    /// Text in a code page is rarely valid UTF-8 by chance, so if most of a block is valid, the rest is treated as
    /// damage.
    fn guess(&mut self, block: &[u8]) {
        self.may_guess = false;
        let valid: usize =
            block.utf8_chunks().map(|chunk| chunk.valid().chars().filter(|c| !c.is_ascii()).count()).sum();
        let damaged = block.utf8_chunks().filter(|chunk| !chunk.invalid().is_empty()).count();
        if valid >= damaged || block.starts_with("\u{feff}".as_bytes()) {
            return;
        }
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(block, self.ended);
        let encoding = detector.guess(None, Utf8Detection::Deny);
        let text = encoding.decode_without_bom_handling(block).0;
        let word =
            text.split(|c: char| c.is_ascii() && !c.is_ascii_alphabetic()).find(|word| !word.is_ascii());
        let word: String = word.unwrap_or_default().chars().take(30).collect();
        self.context.warn(format!(
            "this is not UTF-8, and is read as {}, which gives {word:?}; if that is wrong, name the encoding with --encoding",
            encoding.name()
        ));
        self.decoder = encoding.new_decoder_without_bom_handling();
    }
}

impl Read for Decoding {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.decoded.read(out)? {
                0 if out.is_empty() => return Ok(0),
                0 if self.ended => return self.failure.take().map_or(Ok(0), Err),
                0 => self.fill(),
                read => return Ok(read),
            }
        }
    }
}
