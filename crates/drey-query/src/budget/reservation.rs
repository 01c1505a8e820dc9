//! Memory that counts for as long as its owner lives.

use super::Meter;
use super::current::{current, fail_current};
use crate::error::Result;

/// The meter hears of changes of this size, or of an eighth, so that a loop over small rows seldom touches shared counters.
const STEP_BYTES: usize = 4096;
const LARGEST_STEP_BYTES: usize = 64 * 1024;

/// Bytes of a budget, which are given back when this is dropped. The default one draws on the current meter.
#[derive(Debug, Default)]
pub struct Reservation {
    meter: Option<Meter>,
    bytes: usize,
    /// The part of `bytes` that the meter knows of.
    charged: usize,
}

impl Reservation {
    /// An empty reservation on `meter`, whichever is current when it grows.
    pub fn on(meter: Option<Meter>) -> Self {
        Self { meter, bytes: 0, charged: 0 }
    }

    /// The bytes that it holds.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Holds `bytes` more. A refusal makes the meter fail for good.
    #[inline]
    pub fn grow(&mut self, bytes: usize) -> Result<()> {
        self.resize(self.bytes.saturating_add(bytes))
    }

    /// Holds `bytes` in all. A refusal makes the meter fail for good.
    #[inline]
    pub fn resize(&mut self, bytes: usize) -> Result<()> {
        self.try_resize(bytes).map_err(|error| {
            // The work that asked may be running under another meter than the one that the bytes count in.
            self.meter.iter().for_each(|meter| drop(meter.fail(error.clone())));
            fail_current(error)
        })
    }

    /// Like [`resize`](Self::resize), for a caller that has another way to go on. A refusal changes nothing.
    #[inline]
    pub fn try_resize(&mut self, bytes: usize) -> Result<()> {
        if bytes.abs_diff(self.charged) >= (self.charged / 8).clamp(STEP_BYTES, LARGEST_STEP_BYTES) {
            self.settle(bytes)?;
        }
        self.bytes = bytes;
        Ok(())
    }

    /// Holds `bytes` in all, even past the limits. It is for memory that is in use already and cannot be given up.
    pub fn force_resize(&mut self, bytes: usize) {
        if self.try_resize(bytes).is_err()
            && let Some(meter) = &self.meter
        {
            meter.force(bytes - self.charged);
            (self.bytes, self.charged) = (bytes, bytes);
        }
    }

    fn settle(&mut self, bytes: usize) -> Result<()> {
        if self.meter.is_none() {
            self.meter = current();
        }
        let Some(meter) = &self.meter else { return Ok(()) };
        match bytes.checked_sub(self.charged) {
            Some(added) => meter.charge(added)?,
            None => meter.release(self.charged - bytes),
        }
        self.charged = bytes;
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if let (Some(meter), charged @ 1..) = (&self.meter, self.charged) {
            meter.release(charged);
        }
    }
}
