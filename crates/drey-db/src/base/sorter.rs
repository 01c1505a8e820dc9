//! Sorts byte records in bounded memory.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{BufWriter, Read, Seek, SeekFrom, Write};

use drey_query::budget::{self, Reservation};

use super::error::{Error, Result};

/// A sort key and its payload.
pub(crate) type Record = (Vec<u8>, Vec<u8>);

const RECORD_OVERHEAD: usize = 80;
const READ_AHEAD: usize = 32 * 1024;
/// Shorter runs would take more memory to merge than they save.
const MIN_RUN_BYTES: usize = 1024 * 1024;

pub(crate) struct Sorter {
    records: Vec<Record>,
    bytes: usize,
    memory: usize,
    reserved: Reservation,
    /// How many of the smallest records are wanted.
    keep: usize,
    /// Records with a larger key cannot be among the wanted ones.
    cutoff: Option<Vec<u8>>,
    spill: Option<Spill>,
    runs: Vec<Run>,
    /// The key that the last run ends with.
    last_spilled: Vec<u8>,
    pushed: u64,
}

/// The temporary file. With the feature `encryption`, its key exists only in memory.
struct Spill {
    file: File,
    cipher: SpillCipher,
    /// The size of the file, if the budget limits that.
    size: Option<Reservation>,
}

impl Drop for Spill {
    fn drop(&mut self) {
        // The system frees a large file as it is closed, which takes a while.
        budget::announce_blocking();
    }
}

#[cfg(feature = "encryption")]
struct SpillCipher(aws_lc_rs::cipher::EncryptingKey);

#[cfg(feature = "encryption")]
impl SpillCipher {
    fn new() -> std::io::Result<Self> {
        use aws_lc_rs::cipher::{AES_256, EncryptingKey, UnboundCipherKey};
        let mut key = [0; 32];
        let key = aws_lc_rs::rand::fill(&mut key).and_then(|()| UnboundCipherKey::new(&AES_256, &key));
        key.and_then(EncryptingKey::ctr).map(Self).map_err(std::io::Error::other)
    }

    /// Encrypts or decrypts the part that starts at `offset`, which is its nonce.
    fn apply(&self, offset: u64, part: &mut [u8]) -> std::io::Result<()> {
        let counter = (u128::from(offset) << 64).to_be_bytes();
        let context = aws_lc_rs::cipher::EncryptionContext::Iv128(counter.into());
        self.0.less_safe_encrypt(part, context).map(drop).map_err(std::io::Error::other)
    }
}

#[cfg(not(feature = "encryption"))]
struct SpillCipher;

#[cfg(not(feature = "encryption"))]
impl SpillCipher {
    fn new() -> std::io::Result<Self> {
        Ok(Self)
    }

    fn apply(&self, _offset: u64, _part: &mut [u8]) -> std::io::Result<()> {
        Ok(())
    }
}

/// A sorted stretch of the temporary file.
struct Run {
    next: u64,
    end: u64,
    buffer: Vec<u8>,
    used: usize,
}

impl Sorter {
    pub fn new(memory: usize, keep: Option<u64>) -> Self {
        let keep = keep.and_then(|keep| keep.try_into().ok()).unwrap_or(usize::MAX);
        Self {
            records: Vec::new(),
            bytes: 0,
            memory,
            reserved: Reservation::default(),
            keep,
            cutoff: None,
            spill: None,
            runs: Vec::new(),
            last_spilled: Vec::new(),
            pushed: 0,
        }
    }

    pub fn push(&mut self, key: Vec<u8>, payload: &[u8]) -> Result<()> {
        self.pushed += 1;
        if self.cutoff.as_ref().is_some_and(|cutoff| key > *cutoff) {
            return Ok(());
        }
        self.bytes += key.len() + payload.len() + RECORD_OVERHEAD;
        self.records.push((key, payload.to_vec()));
        if self.records.len() >= self.keep.saturating_mul(2).max(64) {
            self.sort_and_truncate();
        }
        // If the budget has too little memory left, the records spill to the file early.
        if self.bytes > self.memory
            || (self.bytes > MIN_RUN_BYTES && self.reserved.try_resize(self.bytes).is_err())
        {
            self.spill()?;
        }
        self.reserved.resize(self.bytes)?;
        Ok(budget::work(payload.len() + RECORD_OVERHEAD)?)
    }

    /// Like `push`, but records with equal keys keep their order.
    pub fn push_stable(&mut self, mut key: Vec<u8>, payload: &[u8]) -> Result<()> {
        key.extend(self.pushed.to_be_bytes());
        self.push(key, payload)
    }

    pub fn finish(mut self) -> Result<Sorted> {
        if self.spill.is_some() {
            self.spill()?;
            self.reserved.resize(self.runs.len() * READ_AHEAD)?;
        }
        self.sort_and_truncate();
        let mut sorted = Sorted {
            records: self.records.into_iter(),
            spill: self.spill,
            runs: self.runs,
            heads: BinaryHeap::new(),
            reserved: self.reserved,
        };
        (0..sorted.runs.len()).try_for_each(|run| sorted.advance(run))?;
        Ok(sorted)
    }

    fn sort_and_truncate(&mut self) {
        self.records.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        if self.records.len() > self.keep {
            self.records.truncate(self.keep);
            self.cutoff = self.records.last().map(|(key, _)| key.clone());
            self.bytes =
                self.records.iter().map(|(key, payload)| key.len() + payload.len() + RECORD_OVERHEAD).sum();
        }
    }

    fn spill(&mut self) -> Result<()> {
        budget::announce_blocking();
        budget::check()?;
        self.write_run().map_err(spill_error)?;
        let size = self.spill.as_mut().and_then(|spill| spill.size.as_mut());
        let written = self.runs.last().map_or(0, |run| run.end.try_into().unwrap_or(usize::MAX));
        Ok(size.map_or(Ok(()), |size| size.try_resize(written))?)
    }

    fn write_run(&mut self) -> std::io::Result<()> {
        self.sort_and_truncate();
        let Spill { file, cipher, .. } = match &mut self.spill {
            Some(spill) => spill,
            none => {
                let total = budget::current().and_then(|meter| meter.temporary_files().cloned());
                let size = total.map(|total| Reservation::on(Some(total.child())));
                none.insert(Spill { file: tempfile::tempfile()?, cipher: SpillCipher::new()?, size })
            }
        };
        let start = file.stream_position()?;
        // The merge holds a record of each run, so input that is in order should make only one.
        let extends_last_run = self.records.first().is_none_or(|(key, _)| *key >= self.last_spilled);
        let next = self.runs.pop_if(|_| extends_last_run).map_or(start, |run| run.next);
        self.records.last().inspect(|(key, _)| self.last_spilled.clone_from(key));
        let mut out = BufWriter::with_capacity(4 * READ_AHEAD, file);
        let mut offset = start;
        for mut part in self.records.drain(..).flat_map(|(key, payload)| [key, payload]) {
            cipher.apply(offset, &mut part)?;
            out.write_all(&part.len().to_le_bytes())?;
            out.write_all(&part)?;
            offset += (size_of::<usize>() + part.len()) as u64;
        }
        self.runs.push(Run { next, end: out.stream_position()?, buffer: Vec::new(), used: 0 });
        self.bytes = 0;
        Ok(())
    }
}

fn spill_error(error: std::io::Error) -> Error {
    Error::from(error).context(format!("cannot use a temporary file in {}", std::env::temp_dir().display()))
}

/// The records of a [`Sorter`], smallest key first.
pub(crate) struct Sorted {
    records: std::vec::IntoIter<Record>,
    spill: Option<Spill>,
    runs: Vec<Run>,
    heads: BinaryHeap<Reverse<(Record, usize)>>,
    reserved: Reservation,
}

impl Sorted {
    pub fn pop(&mut self) -> Result<Option<Record>> {
        let Some(Reverse((record, run))) = self.heads.pop() else { return Ok(self.records.next()) };
        self.reserved.resize(self.reserved.bytes() - record.0.len() - record.1.len())?;
        self.advance(run)?;
        Ok(Some(record))
    }

    fn advance(&mut self, index: usize) -> Result<()> {
        let (run, Some(spill)) = (&mut self.runs[index], &mut self.spill) else { return Ok(()) };
        if run.next < run.end || run.used < run.buffer.len() {
            let mut part = || run.part(spill).map_err(spill_error);
            let (key, payload) = (part()?, part()?);
            self.reserved.grow(key.len() + payload.len())?;
            budget::work(key.len() + payload.len() + RECORD_OVERHEAD)?;
            self.heads.push(Reverse(((key, payload), index)));
        }
        Ok(())
    }
}

impl Run {
    fn part(&mut self, Spill { file, cipher, .. }: &mut Spill) -> std::io::Result<Vec<u8>> {
        let offset = self.next - (self.buffer.len() - self.used) as u64;
        let mut length = [0; size_of::<usize>()];
        self.read(file, &mut length)?;
        let mut part = vec![0; usize::from_le_bytes(length)];
        self.read(file, &mut part)?;
        cipher.apply(offset, &mut part).map(|()| part)
    }

    fn read(&mut self, file: &mut File, mut out: &mut [u8]) -> std::io::Result<()> {
        while !out.is_empty() {
            if self.used == self.buffer.len() {
                self.buffer
                    .resize(self.end.saturating_sub(self.next).clamp(1, READ_AHEAD as u64) as usize, 0);
                file.seek(SeekFrom::Start(self.next))?;
                file.read_exact(&mut self.buffer)?;
                (self.next, self.used) = (self.next + self.buffer.len() as u64, 0);
            }
            self.used += out.write(&self.buffer[self.used..])?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_temporary_file_is_plain_only_without_encryption() -> Result<()> {
        let mut sorter = Sorter::new(1000, None);
        (0..100u8).rev().try_for_each(|number| sorter.push(vec![number], b"classified"))?;
        let mut sorted = sorter.finish()?;
        let file = &mut sorted.spill.as_mut().unwrap().file;
        let mut bytes = Vec::new();
        file.rewind()?;
        file.read_to_end(&mut bytes)?;
        assert_eq!(memchr::memmem::find(&bytes, b"classified").is_none(), cfg!(feature = "encryption"));
        for number in 0..100 {
            assert_eq!(sorted.pop()?, Some((vec![number], b"classified".to_vec())));
        }
        Ok(())
    }

    #[test]
    fn input_that_is_in_order_makes_one_run() -> Result<()> {
        for (numbers, runs) in [([0..100u8, 100..200], 1), ([100..200, 0..100], 2)] {
            // Ten records to a run.
            let mut sorter = Sorter::new(10 * RECORD_OVERHEAD, None);
            numbers.into_iter().flatten().try_for_each(|number| sorter.push(vec![number], &[number]))?;
            let mut sorted = sorter.finish()?;
            assert_eq!(sorted.runs.len(), runs);
            for number in 0..200 {
                assert_eq!(sorted.pop()?, Some((vec![number], vec![number])));
            }
            assert_eq!(sorted.pop()?, None);
        }
        Ok(())
    }
}
