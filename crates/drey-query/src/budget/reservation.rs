//! Memory that counts against a budget for as long as its owner lives.

use super::Meter;
use super::current::{current, fail_current};
use crate::error::Result;

/// The meter is updated only after a change of this size, or of an eighth of the reservation, so that a loop over small
/// rows rarely touches shared counters.
const STEP_BYTES: usize = 4096;
const MAX_STEP_BYTES: usize = 64 * 1024;

/// Reserved bytes of a budget, which are released on drop. The default reservation charges the current meter.
#[derive(Debug, Default)]
pub struct Reservation {
    meter: Option<Meter>,
    bytes: usize,
    /// The part of `bytes` that has been charged to the meter.
    charged: usize,
}

impl Reservation {
    /// Creates an empty reservation on `meter`, regardless of which meter is current when it grows.
    pub fn on(meter: Option<Meter>) -> Self {
        Self { meter, bytes: 0, charged: 0 }
    }

    /// Returns the reserved bytes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Reserves `bytes` more. If they are not available, the meter fails permanently.
    #[inline]
    pub fn grow(&mut self, bytes: usize) -> Result<()> {
        self.resize(self.bytes.saturating_add(bytes))
    }

    /// Changes the reservation to `bytes`. If they are not available, the meter fails permanently.
    #[inline]
    pub fn resize(&mut self, bytes: usize) -> Result<()> {
        self.try_resize(bytes).map_err(|error| {
            // The calling work may be running under a different meter from the one that the bytes count against.
            self.meter.iter().for_each(|meter| drop(meter.fail(error.clone())));
            fail_current(error)
        })
    }

    /// Like [`resize`](Self::resize), but a failure changes nothing. Use it if there is another way to continue.
    #[inline]
    pub fn try_resize(&mut self, bytes: usize) -> Result<()> {
        if bytes.abs_diff(self.charged) >= (self.charged / 8).clamp(STEP_BYTES, MAX_STEP_BYTES) {
            self.update_meter(bytes)?;
        }
        self.bytes = bytes;
        Ok(())
    }

    /// Changes the reservation to `bytes`, even beyond the limits. Use it for memory that is already in use and cannot
    /// be freed.
    pub fn force_resize(&mut self, bytes: usize) {
        if self.try_resize(bytes).is_err()
            && let Some(meter) = &self.meter
        {
            meter.force(bytes - self.charged);
            (self.bytes, self.charged) = (bytes, bytes);
        }
    }

    fn update_meter(&mut self, bytes: usize) -> Result<()> {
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
