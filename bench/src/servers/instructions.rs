//! The instructions that the server runs for one request, as callgrind counts them. It needs `valgrind`.
//!
//! Unlike a time, the count does not depend on what else the machine is doing. It leaves out the kernel's work.

use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use super::{Contender, drey};
use crate::Result;

const WARM_UP: usize = 100;
const REQUESTS: usize = 400;
const SETTINGS: &str = "
access_log = false

[collections.notes]
read = 'owner'
create = 'user'
update = 'owner'

[collections.notes.schema]
required = ['title', 'pages']
properties.title = { type = 'string', maxLength = 200 }
properties.pages = { type = 'integer', index = true }
properties.due = { type = 'string', format = 'date-time' }
";

fn control(server: &Contender, action: &str) -> Result {
    let output =
        Command::new("callgrind_control").arg(action).arg(server.process.id().to_string()).output()?;
    if output.status.success() { Ok(()) } else { Err(String::from_utf8_lossy(&output.stdout).into()) }
}

pub fn run(folder: &Path) -> Result<bool> {
    std::fs::write(folder.join("drey.toml"), SETTINGS)?;
    let mut valgrind = Command::new("valgrind");
    valgrind.args(["--tool=callgrind", "--callgrind-out-file=counts"]).arg(drey()?);
    let server = Contender::serve(folder, valgrind, "off")?;
    let credentials = json!({"email": "ada@example.com", "password": "correct horse"});
    let account = server.send("POST /auth/register", None, &credentials)?;
    let bearer = format!("Bearer {}", account["token"].as_str().ok_or("there is no token")?);

    let note = |number: usize| {
        let mut note = crate::data::document(&mut fastrand::Rng::with_seed(number as u64));
        note["_id"] = format!("note-{number}").into();
        note["title"] = format!("Note {number}").into();
        note["pages"] = (number % 10).into();
        note["due"] = "2030-01-02T03:04:05+01:00".into();
        note
    };
    type Request<'a> = &'a dyn Fn(usize) -> (String, Value);
    let rows: [(&str, Request<'_>); 4] = [
        ("POST", &|number| ("POST /api/notes".into(), note(number))),
        ("PATCH", &|number| (format!("PATCH /api/notes/note-{number}"), json!({"title": "Changed"}))),
        ("GET by id", &|number| (format!("GET /api/notes/note-{number}"), Value::Null)),
        ("GET a list of 20", &|_| ("GET /api/notes?sort=pages".into(), Value::Null)),
    ];
    println!("| request | instructions |\n| --- | ---: |");
    for (row, (name, request)) in rows.into_iter().enumerate() {
        for number in 0..WARM_UP + REQUESTS {
            if number == WARM_UP {
                control(&server, "--zero")?;
            }
            let (line, body) = request(number);
            server.send(&line, Some(&bearer), &body)?;
        }
        control(&server, "--dump")?;
        let counts = std::fs::read_to_string(folder.join(format!("counts.{}", row + 1)))?;
        let total =
            counts.lines().find_map(|line| line.strip_prefix("totals:")).ok_or("callgrind gave no total")?;
        println!("| {name} | {} |", total.trim().parse::<usize>()? / REQUESTS);
    }
    Ok(true)
}
