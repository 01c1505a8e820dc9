use std::process::ExitCode;

use crate::output;

pub type Outcome<T = ()> = Result<T, Failure>;

/// The error of a command, with its exit status.
pub struct Failure {
    message: String,
    status: u8,
}

impl Failure {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), status: 1 }
    }

    pub fn usage(message: impl Into<String>) -> Self {
        Self { message: message.into(), status: 2 }
    }

    /// Adds the number of the script's line that failed.
    pub fn at_line(self, line: usize) -> Self {
        Self::new(format!("line {line}: {}", self.message))
    }

    pub fn report(self) -> ExitCode {
        output::error(&self.message);
        ExitCode::from(self.status)
    }
}

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::new(error.to_string())
    }
}
