//! The commands and settings of a program with apps. With `AS_PROGRAM` set, this file is that program.

use std::path::Path;
use std::process::{Command, ExitCode};

use drey::prelude::*;
use drey::web::axum::routing::get;
use drey::web::clap;
use serde_json::Value;

#[derive(Model, Serialize, Deserialize)]
struct Note {
    #[drey(min_length = 1)]
    title: String,
}

#[derive(Default, Serialize, Deserialize)]
struct Settings {
    greeting: String,
    most: u32,
    relay: String,
    api_key: String,
}

struct Notes;

impl App for Notes {
    fn name(&self) -> &'static str {
        "notes"
    }

    fn setup(&self, app: &mut Setup) {
        let Settings { greeting, .. } = app.settings("notes");
        let migrations = drey::Migrations::new().reversible(
            "shelves",
            async |tx: Db| tx.collection("shelves").create().await.map(drop),
            async |tx: Db| tx.collection("shelves").drop().await.map(drop),
        );
        app.model::<Note>().migrations(migrations).routes(Routes::new().named(
            "note",
            "/notes/{id}",
            get(async || ""),
        ));
        app.seed(async |tx: Db| Ok(tx.insert(Note { title: "Welcome".into() }).await.map(drop)?));
        app.command(
            clap::Command::new("greet").arg(clap::Arg::new("name").required(true)),
            move |site, given| {
                let words = format!("{greeting} {}", given.get_one::<String>("name").unwrap());
                async move {
                    println!("{}", json!([words, site.db().query::<Note>().count().await?]));
                    Ok(())
                }
            },
        );
    }
}

/// The lines of stdout, or else stderr.
fn run(dir: &Path, line: &str, variables: &[(&str, &str)]) -> Result<Vec<Value>, String> {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.current_dir(dir).env_clear().env("AS_PROGRAM", "1").envs(variables.iter().copied());
    let output = command.args(line.split(' ')).output().unwrap();
    if !output.status.success() {
        return Err(String::from_utf8(output.stderr).unwrap());
    }
    Ok(serde_json::Deserializer::from_slice(&output.stdout).into_iter().map(Result::unwrap).collect())
}

fn commands(dir: &Path) {
    let ok = |line| run(dir, line, &[]).unwrap();
    assert!(run(dir, "seed --set migrate=false", &[]).unwrap_err().contains("notes/shelves has not run"));
    assert_eq!(ok("migrate --status")[0]["applied_at"], Value::Null);
    assert_eq!(ok("migrate"), [json!({"applied": ["notes/shelves"]})]);
    assert_eq!(ok("migrate"), [json!({"applied": []})]);
    assert_eq!(ok("migrate --roll-back"), [json!({"rolled_back": "notes/shelves"})]);
    assert_eq!(ok("seed"), [json!({"seeded": ["notes"]})]);
    assert!(run(dir, "seed shop", &[]).unwrap_err().contains("`shop`"));
    assert!(run(dir, r#"insert notes {"title":""}"#, &[]).unwrap_err().contains("at least 1 character"));
    assert_eq!(ok("greet Ada --set notes.greeting=Hi"), [json!(["Hi Ada", 1])]);
    assert!(ok("routes").contains(
        &json!({"methods": "GET", "path": "/notes/{id}", "name": "note", "host": null, "app": "notes"})
    ));
    assert_eq!(ok("rotate-secret"), [json!({"rotated": true})]);
}

fn layers_of_settings(dir: &Path) {
    let most = |line, variables: &[_]| run(dir, line, variables).unwrap()[0]["notes"]["most"].clone();
    let write = |name, text: &str| std::fs::write(dir.join(name), text).unwrap();
    write("drey.json", r#"{"notes": {"most": 1}}"#);
    assert_eq!(most("config", &[]), 1);
    write("drey.toml", "notes.most = 2");
    write("drey.staging.toml", "notes.most = 3");
    assert_eq!(
        [most("config", &[]), most("config --env staging", &[]), most("config", &[("DREY_ENV", "staging")])],
        [2, 3, 3]
    );
    write(".env", "\u{feff}# local\r\nDREY_ENV=staging\r\nexport DREY_NOTES__MOST=\"4\"\r\n");
    let variable = [("DREY_NOTES__MOST", "5")];
    assert_eq!(
        [most("config", &[]), most("config", &variable), most("config --set notes.most=6", &variable)],
        [4, 5, 6]
    );
    write(".env", "W=x\nDREY_NOTES__GREETING=a$b${W}\nDREY_NOTES__RELAY='c$d'\nDREY_PORT=1");
    let shown = run(dir, "config", &[]).unwrap().remove(0);
    assert_eq!([&shown["notes"]["greeting"], &shown["notes"]["relay"]], ["a$bx", "c$d"]);
    assert!(
        run(dir, "config", &[("DREY_NOTES_MOST", "1")])
            .unwrap_err()
            .contains("did you mean DREY_NOTES__MOST?")
    );
    write(".env", "A=1\nB=two secret words\n");
    let fault = run(dir, "config", &[]).unwrap_err();
    assert!(fault.contains(".env, line 2") && !fault.contains("secret words"), "{fault}");
}

fn variables_and_secrets(dir: &Path) {
    let text = "[notes]\ngreeting = '${WORD:-Hello} $${X}'\nrelay = 'smtp://ada:${PASS}@localhost'\napi_key = '${PASS}'";
    std::fs::write(dir.join("drey.toml"), text).unwrap();
    assert!(run(dir, "config", &[]).unwrap_err().contains("the variable PASS is not set"));
    let shown =
        run(dir, "config", &[("PASS", "hunter2"), ("DREY_SECRET", &"hunter2".repeat(5))]).unwrap().remove(0);
    assert_eq!(
        (&shown["notes"]["greeting"], &shown["notes"]["relay"]),
        (&json!("Hello ${X}"), &json!("smtp://ada:********@localhost"))
    );
    assert!(!shown.to_string().contains("hunter2"), "{shown}");
}

#[tokio::main]
async fn main() -> ExitCode {
    if std::env::var_os("AS_PROGRAM").is_some() {
        return Server::new().app(Notes).run().await;
    }
    let checks: [fn(&Path); 3] = [commands, layers_of_settings, variables_and_secrets];
    if !std::env::args().any(|word| word == "--list") {
        checks.iter().for_each(|check| check(tempfile::tempdir().unwrap().path()));
        println!("{} passed, 0 failed", checks.len());
    }
    ExitCode::SUCCESS
}
