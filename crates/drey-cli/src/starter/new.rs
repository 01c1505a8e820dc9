//! `drey new` writes a Rust project that builds, passes its tests and runs.

use std::path::{Path, PathBuf};
use std::{fs, io};

use drey::serde_json::Value;
use drey::web::clap::{Arg, ArgMatches, Command, value_parser};

use super::names::Name;
use super::plan::Plan;
use super::{Outcome, fill_template};

/// Cargo's own folders and Rust's crate for tests, and the crates of Drey.
const RESERVED_PROJECT_NAMES: &str =
    "build deps examples incremental test drey_apps drey_commands drey_db drey_macros drey_query drey_web";
const EXAMPLES: &str = "Examples:
  drey new blog
  drey new blog --path ../drey
  drey new blog --git https://example.com/drey.git";

/// A template ends in `.in`, or Cargo would leave the folder out of the package for its manifest.
macro_rules! templates {
    ($($name:literal $(from $file:literal)?),* $(,)?) => {
        [$(($name, templates!(@text $($file)? $name))),*]
    };
    (@text $file:literal $($name:literal)?) => {
        include_str!(concat!("../../templates/project/", $file, ".in"))
    };
}

const FILES: &[(&str, &str)] = &templates![
    ".env" from "env",
    ".gitignore" from "gitignore",
    "Cargo.toml",
    "README.md",
    "build.rs",
    "drey.toml",
    "locales/en.ftl",
    "src/apps/home.rs",
    "src/apps/mod.rs",
    "src/lib.rs",
    "src/main.rs",
    "src/migrations/m0001_first_content.rs",
    "src/migrations/mod.rs",
    "src/models/mod.rs",
    "src/models/post.rs",
    "static/site.css",
    "templates/home/index.html",
    "templates/layout.html",
    "tests/site/home.rs",
    "tests/site/main.rs",
];

/// Where the project gets Drey from.
enum Origin {
    Checkout(PathBuf),
    Git(String),
    Registry,
}

pub fn definition() -> Command {
    let name = Arg::new("name").value_name("NAME").required(true).value_parser(value_parser!(PathBuf));
    let path = Arg::new("path").long("path").value_name("DIR").value_parser(value_parser!(PathBuf));
    let git = Arg::new("git").long("git").value_name("URL").conflicts_with("path");
    Command::new("new")
        .about("Write a Rust project with a model, pages, accounts and the admin")
        .after_help(EXAMPLES)
        .arg(name.help("A new or empty folder, whose name is the project's"))
        .arg(path.help("Take Drey from this checkout"))
        .arg(git.help("Take Drey from this repository"))
}

pub fn run(given: &ArgMatches) -> Outcome<String> {
    let folder = given.get_one::<PathBuf>("name").ok_or("expected a name")?;
    let (package, name) = names(folder)?;
    check_empty(folder)?;
    let origin = match (given.get_one::<PathBuf>("path"), given.get_one::<String>("git")) {
        (Some(path), _) => Origin::checkout(path)?,
        (_, Some(url)) => Origin::git(url)?,
        // A command that was installed from a checkout may be ahead of every release.
        _ => {
            Origin::checkout(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")).unwrap_or(Origin::Registry)
        }
    };
    let dependency = origin.dependency()?;
    let title = name.title();
    let library = package.replace('-', "_");
    let values = [("package", &*package), ("crate", &library), ("title", &title), ("drey", &dependency)];
    let mut plan = Plan::new(folder);
    for (file, template) in FILES {
        plan.create(file, fill_template(template, &values))?;
    }
    // Drey is tested with these versions. Cargo drops the ones that the project does not need.
    if let Origin::Checkout(checkout) = &origin
        && let Ok(versions) = fs::read_to_string(checkout.join("Cargo.lock"))
    {
        plan.create("Cargo.lock", versions)?;
    }
    plan.apply()?;
    Ok(format!(
        "Created `{package}` in {}, with drey = {dependency}. In that folder:\n\n    \
         cargo run -- serve    # prints a link that creates the first admin\n    \
         cargo test\n    \
         drey generate --help",
        folder.display()
    ))
}

/// Returns the name of the package, both as it was given and split into words.
fn names(folder: &Path) -> Outcome<(String, Name)> {
    // A path such as `.` has no name until it is canonicalized.
    let whole = folder.canonicalize().unwrap_or_default();
    let package = folder.file_name().or(whole.file_name()).unwrap_or_default().to_string_lossy();
    let name = Name::of_module(&package, "a project", RESERVED_PROJECT_NAMES)?;
    if package.contains(|letter: char| letter.is_ascii_uppercase()) {
        return Err(format!("{package:?} cannot name a project: use small letters, as in {}", name.kebab()));
    }
    Ok((package.into_owned(), name))
}

fn check_empty(folder: &Path) -> Outcome {
    let mut entries = match fs::read_dir(folder) {
        Ok(entries) => entries.flatten().map(|entry| entry.file_name()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        Err(error) => {
            return Err(format!("cannot use {} as the project's folder: {error}", folder.display()));
        }
    };
    match entries.find(|name| name != ".git" && name != ".DS_Store") {
        Some(name) => Err(format!(
            "{} is not empty: it holds {}. Choose a new or an empty folder",
            folder.display(),
            name.display()
        )),
        None => Ok(()),
    }
}

impl Origin {
    /// Accepts the root of a checkout, or the folder of its crate `drey`.
    fn checkout(given: &Path) -> Outcome<Self> {
        let whole = given
            .canonicalize()
            .map_err(|error| format!("cannot use --path {}: {error}", given.display()))?;
        let is_checkout = |root: &&Path| root.join("crates/drey/Cargo.toml").is_file();
        let from_crate = whole.ancestors().nth(2).filter(|_| whole.ends_with("crates/drey"));
        let root = [&*whole].into_iter().chain(from_crate).find(is_checkout);
        root.map(|root| Self::Checkout(root.to_owned())).ok_or_else(|| {
            format!("{} is not a checkout of Drey: it has no crates/drey/Cargo.toml", whole.display())
        })
    }

    fn git(url: &str) -> Outcome<Self> {
        let has_scheme = url.split_once("://").is_some_and(|(scheme, rest)| {
            ["https", "http", "ssh", "git", "file"].contains(&scheme) && !rest.is_empty()
        });
        if has_scheme && !url.contains(|letter: char| letter.is_whitespace() || letter.is_control()) {
            return Ok(Self::Git(url.to_owned()));
        }
        Err(format!(
            "Cargo cannot fetch {url:?}: give a URL such as https://example.com/drey.git or \
             ssh://git@example.com/drey.git, or a folder with --path"
        ))
    }

    /// Returns the dependency in TOML. Its strings are escaped as JSON, which TOML accepts.
    fn dependency(&self) -> Outcome<String> {
        Ok(match self {
            Self::Checkout(root) => {
                let path = root.join("crates").join("drey");
                let path =
                    path.to_str().ok_or_else(|| format!("Cargo cannot use {path:?}: it is not UTF-8"))?;
                format!("{{ path = {} }}", Value::from(path))
            }
            Self::Git(url) => format!("{{ git = {} }}", Value::from(&**url)),
            Self::Registry => Value::from(env!("CARGO_PKG_VERSION")).to_string(),
        })
    }
}
