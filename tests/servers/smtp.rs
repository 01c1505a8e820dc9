//! A throwaway aiosmtpd on loopback. It ends when this is dropped, or when the test process does.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};

pub const PASSWORD: &str = "s3cret-for-tests";

pub struct Smtpd {
    pub port: u16,
    /// The certificate that it has issued for itself, for 127.0.0.1.
    pub certificate: PathBuf,
    output: BufReader<ChildStdout>,
    server: Child,
    _folder: tempfile::TempDir,
}

impl Smtpd {
    /// `security` is `none`, `starttls` or `tls`.
    pub fn start(security: &str) -> Self {
        let home = || PathBuf::from(std::env::var_os("HOME").unwrap()).join(".cache");
        let python = std::env::var_os("XDG_CACHE_HOME")
            .map_or_else(home, PathBuf::from)
            .join("drey/aiosmtpd/bin/python");
        assert!(python.exists(), "aiosmtpd is not installed; scripts/provide-aiosmtpd installs it");
        let folder = tempfile::tempdir().unwrap();
        let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=tests -days 2 \
                       -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE -keyout key -out cert";
        let made = Command::new("openssl").args(request.split(' ')).current_dir(&folder).output().unwrap();
        assert!(made.status.success(), "{made:?}");
        let mut server = Command::new(python);
        server.args(["-c", include_str!("smtp.py"), security, "cert", "key"]).current_dir(&folder);
        let mut server =
            server.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let output = BufReader::new(server.stdout.take().unwrap());
        let mut started =
            Self { port: 0, certificate: folder.path().join("cert"), output, server, _folder: folder };
        started.port = started.line().trim().parse().expect("aiosmtpd's port");
        started
    }

    /// Waits for the next message, as JSON.
    pub fn line(&mut self) -> String {
        let mut line = String::new();
        self.output.read_line(&mut line).unwrap();
        line
    }
}

impl Drop for Smtpd {
    fn drop(&mut self) {
        self.server.wait().unwrap();
    }
}
