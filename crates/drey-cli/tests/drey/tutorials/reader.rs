//! What a reader of a tutorial has: a folder with a checkout in it, a shell, and perhaps a running server.

use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

use super::Block;
use crate::project_build::{link_workspace, use_this_build};
use crate::server::Server;
use crate::workdir::{DREY, Workdir};

/// The address on the pages. The server really listens on a free port.
const ADDRESS: &str = "127.0.0.1:8080";

/// Each block has a shell of its own, which passes its variables and its folder on to the next.
const RESTORE: &str = r#"set -aeo pipefail; source "$STATE/variables"; cd "$(<"$STATE/folder")""#;
const SAVE: &str = r#"export -p >"$STATE/variables"; printf %s "$PWD" >"$STATE/folder""#;

pub struct Reader {
    // Declared first, so that it stops before its folder is removed.
    server: Option<Server>,
    dir: Workdir,
}

impl Reader {
    pub fn new() -> Self {
        let dir = Workdir::new();
        link_workspace(&dir.path("drey"));
        fs::create_dir(dir.path("bin")).unwrap();
        symlink(DREY, dir.path("bin/drey")).unwrap();
        let cargo = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/drey/tutorials/cargo.sh");
        symlink(cargo, dir.path("bin/cargo")).unwrap();
        dir.write("variables", "");
        dir.write("folder", dir.path("").to_str().unwrap());
        Self { server: None, dir }
    }

    fn program(&self, name: &str) -> Command {
        let mut command = self.dir.program(name);
        use_this_build(&mut command);
        command.env("PATH", format!("{}:{}", self.dir.path("bin").display(), env::var("PATH").unwrap()));
        command.env("STATE", self.dir.path("")).env("WORKSPACE", self.dir.path("drey"));
        command.envs([("REAL_CARGO", env!("CARGO")), ("DREY_LISTEN", "127.0.0.1:0"), ("SHELL", "/bin/sh")]);
        command.envs([("TERM", "dumb"), ("NO_COLOR", "1"), ("no_proxy", "127.0.0.1")]);
        command
    }

    /// Writes a file, given its present content. The text before the block must name it for the reader.
    pub fn edit(&self, block: &Block, path: &str, change: impl FnOnce(Option<String>) -> String) {
        assert!(block.introduction.contains(&format!("`{path}`")), "{}: the text omits {path}", block.place);
        let file = Path::new(&self.dir.read("folder")).join(path);
        fs::write(&file, change(fs::read_to_string(&file).ok())).unwrap();
    }

    /// Runs commands in a pseudo-terminal, and returns what it shows.
    pub fn run(&self, block: &Block, must_succeed: bool) -> String {
        let commands = match &self.server {
            Some(server) => block.text.replace(ADDRESS, &server.address),
            None if block.text.contains(ADDRESS) => panic!("{}: no server is running", block.place),
            None => block.text.to_owned(),
        };
        self.dir.write("commands", format!("{RESTORE}\n{commands}\n{SAVE}\n"));
        let mut script = self.program("script");
        let mut child = script.args(["-qec", "stty cols 100; bash commands", "/dev/null"]).spawn().unwrap();
        // An input that ends would be echoed as a keystroke.
        let _keyboard = child.stdin.take();
        let output = child.wait_with_output().unwrap();
        let screen = String::from_utf8(output.stdout).unwrap().replace("\r\n", "\n");
        assert_eq!(output.status.success(), must_succeed, "{}:\n{screen}", block.place);
        self.as_on_the_page(&screen)
    }

    /// Stops the running server, starts another, and returns the first `lines` lines that it prints.
    pub fn serve(&mut self, block: &Block, lines: usize) -> String {
        if let Some(server) = self.server.take() {
            server.signal("INT");
            server.ended();
        }
        // This compiles the program, which may take longer than a test waits for a server.
        let help = format!("{} --help", block.text);
        self.run(
            &Block { place: block.place.clone(), introduction: "", words: Vec::new(), text: &help },
            true,
        );

        let server =
            Server::spawn(self.program("bash").args(["-c", &format!("{RESTORE}; exec {}", block.text)]));
        let mut printed = server.greeting.clone();
        printed.extend((printed.len()..lines).map(|_| server.wait_for("")));
        self.server = Some(server);
        self.as_on_the_page(&printed.join("\n"))
    }

    /// The next line of the server's log that contains `fragment`.
    pub fn logged(&self, fragment: &str) -> String {
        self.as_on_the_page(&self.server.as_ref().expect("no server is running").wait_for(fragment))
    }

    fn as_on_the_page(&self, text: &str) -> String {
        self.server.as_ref().map_or(text.to_owned(), |server| text.replace(&server.address, ADDRESS))
    }
}
