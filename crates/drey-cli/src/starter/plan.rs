//! Changes to a project, which are all checked before the first is made.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::Outcome;

pub struct Plan {
    root: PathBuf,
    steps: Vec<Step>,
}

struct Step {
    name: String,
    text: String,
    /// The current content of the file, or `None` if it is new.
    before: Option<String>,
}

impl Plan {
    pub fn new(root: &Path) -> Self {
        Self { root: root.to_owned(), steps: Vec::new() }
    }

    pub fn create(&mut self, name: &str, text: String) -> Outcome {
        // A module may have grown into a folder.
        let as_folder = name.strip_suffix(".rs").map(|module| format!("{module}/mod.rs"));
        let exists = |name: &&str| self.root.join(name).symlink_metadata().is_ok();
        if let Some(taken) = [name].into_iter().chain(as_folder.as_deref()).find(exists) {
            return Err(format!("{taken} exists already, so nothing was written; choose another name"));
        }
        self.steps.push(Step { name: name.to_owned(), text, before: None });
        Ok(())
    }

    pub fn edit(&mut self, name: &str, change: impl FnOnce(&str) -> Outcome<String>) -> Outcome {
        let before = fs::read_to_string(self.root.join(name))
            .map_err(|error| format!("cannot read {name}, so nothing was written: {error}"))?;
        let text = change(&before).map_err(|cause| format!("nothing was written, because {name} {cause}"))?;
        self.steps.push(Step { name: name.to_owned(), text, before: Some(before) });
        Ok(())
    }

    /// Makes all changes, or undoes them if one fails. Returns a line of text for each.
    pub fn apply(&self) -> Outcome<String> {
        for (done, step) in self.steps.iter().enumerate() {
            if let Err(error) = step.write(&self.root) {
                self.steps[..done].iter().for_each(|step| drop(step.undo(&self.root)));
                return Err(format!("cannot write {}: {error}", self.root.join(&step.name).display()));
            }
        }
        let line = |step: &Step| {
            format!("{} {}", if step.before.is_some() { "changed" } else { "created" }, step.name)
        };
        Ok(self.steps.iter().map(line).collect::<Vec<_>>().join("\n"))
    }
}

impl Step {
    fn write(&self, root: &Path) -> io::Result<()> {
        let path = root.join(&self.name);
        if self.before.is_some() {
            return replace(&path, &self.text);
        }
        fs::create_dir_all(path.parent().unwrap_or(root))?;
        create(&path, &self.text)
    }

    fn undo(&self, root: &Path) -> io::Result<()> {
        let path = root.join(&self.name);
        self.before.as_ref().map_or_else(|| fs::remove_file(&path), |before| replace(&path, before))
    }
}

fn create(path: &Path, text: &str) -> io::Result<()> {
    File::create_new(path)?.write_all(text.as_bytes()).inspect_err(|_| drop(fs::remove_file(path)))
}

/// Replaces a file by renaming a temporary one, so that a full disk cannot destroy the user's source.
fn replace(path: &Path, text: &str) -> io::Result<()> {
    let path = path.canonicalize()?;
    let temporary = path.with_added_extension(format!("{}.tmp", std::process::id()));
    create(&temporary, text)?;
    let moved = fs::metadata(&path)
        .and_then(|old| fs::set_permissions(&temporary, old.permissions()))
        .and_then(|()| fs::rename(&temporary, &path));
    moved.inspect_err(|_| drop(fs::remove_file(&temporary)))
}
