//! `drey generate` adds a model, an app or a migration to a project that `drey new` wrote.

use std::path::{Path, PathBuf};
use std::{env, fs};

use drey::web::clap::{Arg, ArgMatches, Command};

use super::names::Name;
use super::plan::Plan;
use super::source_file::Source;
use super::{Outcome, fields, fill_template};

/// The types that a model's file uses, and the model of the app `Content`.
const RESERVED_MODEL_NAMES: &str =
    "box deserialize err link model none ok option page result rules serialize setup some string vec";
/// The bundled apps, and the paths that they serve.
const RESERVED_APP_NAMES: &str = "admin api auth cache content healthz jobs mail main metrics pages readyz realtime \
    uploads webhooks";

const FIELDS: &str = "NAME[:TYPE[:OPTION]...]. The types are string, text, email, url, int, float, bool, time, \
    file, strings, and a model's name for a link. The options are optional, index, unique and search";
const EXAMPLES: &str = "Examples:
  drey generate model Comment post:Post author:string text:text:search stars:int:optional
  drey generate app shop
  drey generate migration rename_title";

pub fn definition() -> Command {
    let kind = |name: &'static str, about: &'static str| {
        Command::new(name)
            .about(about)
            .arg(Arg::new("name").value_name("NAME").required(true).help("Such as BlogPost or blog_post"))
    };
    let fields = Arg::new("fields").value_name("FIELD").num_args(1..).default_value("name").help(FIELDS);
    Command::new("generate")
        .about("Add a model, an app or a migration to the Rust project in this folder")
        .after_help(EXAMPLES)
        .subcommand_required(true)
        .subcommand(kind("model", "A struct that is a collection, with its API and its admin").arg(fields))
        .subcommand(kind("app", "An app with a route, a template and a test"))
        .subcommand(kind("migration", "A change to the stored data, which runs once"))
}

pub fn run(given: &ArgMatches) -> Outcome<String> {
    let (kind, given) = given.subcommand().ok_or("expected model, app or migration")?;
    let name = given.get_one::<String>("name").map_or("", String::as_str);
    let root = project()?;
    let mut plan = Plan::new(&root);
    let advice = match kind {
        "model" => {
            let fields = given.get_many::<String>("fields").into_iter().flatten().map(String::as_str);
            model(&mut plan, name, &fields.collect::<Vec<_>>(), &root)?
        }
        "app" => app(&mut plan, name)?,
        _ => migration(&mut plan, name, &root)?,
    };
    Ok(format!("{}\n{advice}", plan.apply()?))
}

/// Returns the nearest folder with a manifest, as Cargo finds it.
fn project() -> Outcome<PathBuf> {
    let here = env::current_dir().map_err(|error| format!("cannot tell the working directory: {error}"))?;
    let root = here.ancestors().find(|folder| folder.join("Cargo.toml").is_file());
    root.map(Path::to_owned).ok_or_else(|| {
        format!(
            "there is no Cargo.toml in {} or above it; start a project with `drey new NAME`",
            here.display()
        )
    })
}

fn model(plan: &mut Plan, name: &str, fields: &[&str], root: &Path) -> Outcome<String> {
    let name = Name::of_module(name, "a model", RESERVED_MODEL_NAMES)?;
    let module = name.snake();
    let fields = fields::declarations(fields, &name, root)?;
    let values = [("Model", &*name.camel()), ("fields", fields.trim_end())];
    let text = fill_template(include_str!("../../templates/parts/model.rs.in"), &values);
    plan.create(&format!("src/models/{module}.rs"), text)?;
    plan.edit("src/models/mod.rs", |text| {
        let source = Source::new(text).add_module(&format!("pub mod {module};"))?;
        Ok(source.add_statement("model", &format!("{module}::setup(app);"))?.text())
    })?;
    Ok("Only admins can reach it, until you change its rules.".to_owned())
}

fn app(plan: &mut Plan, name: &str) -> Outcome<String> {
    let name = Name::of_module(name, "an app", RESERVED_APP_NAMES)?;
    let module = name.snake();
    let path = name.kebab();
    let camel = name.camel();
    let title = name.title();
    let values = [("module", &*module), ("path", &path), ("App", &camel), ("title", &title)];
    for (file, template) in [
        (format!("src/apps/{module}.rs"), include_str!("../../templates/parts/app.rs.in")),
        (format!("templates/{module}/index.html"), include_str!("../../templates/parts/app.html.in")),
        (format!("tests/site/{module}.rs"), include_str!("../../templates/parts/app_test.rs.in")),
    ] {
        plan.create(&file, fill_template(template, &values))?;
    }
    plan.edit("src/apps/mod.rs", |text| {
        let source = Source::new(text).add_module(&format!("mod {module};"))?;
        Ok(source.add_statement("app", &format!("server = server.app({module}::{camel}App);"))?.text())
    })?;
    plan.edit("tests/site/main.rs", |text| {
        Ok(Source::new(text).add_module(&format!("mod {module};"))?.text())
    })?;
    Ok(format!("Its page is at /{path}."))
}

fn migration(plan: &mut Plan, name: &str, root: &Path) -> Outcome<String> {
    let name = Name::parse(name, "a migration")?.snake();
    let mut last = 0;
    for entry in fs::read_dir(root.join("src/migrations")).into_iter().flatten().flatten() {
        let file = entry.file_name().to_string_lossy().into_owned();
        let Some((number, rest)) = file.strip_prefix('m').and_then(|rest| rest.split_once('_')) else {
            continue;
        };
        let Ok(number) = number.parse::<u32>() else { continue };
        if rest.strip_suffix(".rs") == Some(&name) {
            return Err(format!(
                "src/migrations/{file} exists already, so nothing was written; choose another name"
            ));
        }
        last = last.max(u64::from(number));
    }
    let name = format!("{:04}_{name}", last + 1);
    let text = fill_template(include_str!("../../templates/parts/migration.rs.in"), &[("name", &name)]);
    plan.create(&format!("src/migrations/m{name}.rs"), text)?;
    plan.edit("src/migrations/mod.rs", |text| {
        let source = Source::new(text).add_module(&format!("mod m{name};"))?;
        Ok(source.add_statement("migration", &format!("m{name}::setup(app);"))?.text())
    })?;
    Ok("Fill it in before the next start, which runs it once and never again.".to_owned())
}
