//! A throwaway S3 server on loopback. It ends when this is dropped, or when the test process does.

use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

pub const SECRET: &str = "s3cret/for+tests";

/// A server with the bucket `files`.
pub struct Moto {
    pub endpoint: String,
    keeper: Child,
}

impl Moto {
    pub fn start() -> Self {
        let home = || PathBuf::from(std::env::var_os("HOME").unwrap()).join(".cache");
        let cache = std::env::var_os("XDG_CACHE_HOME").map_or_else(home, PathBuf::from);
        let program = cache.join("drey/moto/bin/moto_server");
        assert!(program.exists(), "moto is not installed; scripts/provide-moto installs it");
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        // Its input closes even if the tests are killed.
        let script = r#""$0" -H 127.0.0.1 -p "$1" & cat; kill $!"#;
        let mut keeper = Command::new("sh");
        keeper.args(["-c", script]).arg(program).arg(address.port().to_string());
        keeper.env("AWS_EC2_METADATA_DISABLED", "true");
        let keeper =
            keeper.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let moto = Self { endpoint: format!("http://{address}"), keeper };
        let deadline = Instant::now() + Duration::from_secs(120);
        while TcpStream::connect(address).is_err() {
            assert!(Instant::now() < deadline, "moto does not start");
            std::thread::sleep(Duration::from_millis(50));
        }
        Self::client().put(format!("{}/files", moto.endpoint)).send_empty().unwrap();
        moto
    }

    pub fn client() -> ureq::Agent {
        ureq::Agent::config_builder().proxy(None).build().into()
    }

    /// The URL of a store in `bucket`, with test keys.
    pub fn url(&self, bucket: &str) -> String {
        format!("s3://tester:{SECRET}@{bucket}/app?endpoint={}", self.endpoint)
    }

    /// How many objects of `files` hold content.
    pub fn contents(&self) -> usize {
        let mut listing = Self::client().get(format!("{}/files?list-type=2", self.endpoint)).call().unwrap();
        listing.body_mut().read_to_string().unwrap().matches("/content/").count()
    }
}

impl Drop for Moto {
    fn drop(&mut self) {
        self.keeper.wait().unwrap();
    }
}
