//! The commands `new` and `generate`, which write a Rust project and add to it.

mod fields;
mod generate;
mod names;
mod new;
mod plan;
mod source_file;

use std::io::Write;

use drey::web::{App, Problem, Setup};

/// The error is a message for the user.
type Outcome<T = ()> = Result<T, String>;

pub struct Starter;

impl App for Starter {
    fn name(&self) -> &'static str {
        "starter"
    }

    fn setup(&self, app: &mut Setup) {
        app.plain_command(new::definition(), |given| report(new::run(given)));
        app.plain_command(generate::definition(), |given| report(generate::run(given)));
    }
}

fn report(outcome: Outcome<String>) -> drey::web::Result<()> {
    let text = outcome.map_err(Problem::bad_request)?;
    // The files are already written, so a closed stderr is not a failure.
    drop(writeln!(std::io::stderr(), "{text}"));
    Ok(())
}

/// Replaces each `«key»` in `template` with its value. Placeholders inside a value are not replaced.
fn fill_template(template: &str, values: &[(&str, &str)]) -> String {
    let parts = template.split(['«', '»']).enumerate();
    let value = |key| values.iter().find(|(own, _)| *own == key).map_or(key, |(_, value)| *value);
    parts.map(|(at, part)| if at % 2 == 0 { part } else { value(part) }).collect()
}
