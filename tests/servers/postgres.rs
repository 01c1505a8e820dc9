//! Throwaway PostgreSQL servers on loopback. They end, and their files go, when the test process does.

use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

/// The user `nobody`, because `initdb` and `pgbouncer` refuse to run as root.
const NOBODY: u32 = 65534;
pub const PASSWORD: &str = "s3cret-for-tests";

/// The URL of a database that no other test uses: a new namespace on `DREY_TEST_POSTGRES`, or on a server
/// that all tests of this process share.
pub fn fresh_url() -> String {
    static SHARED: OnceLock<Cluster> = OnceLock::new();
    let server =
        std::env::var("DREY_TEST_POSTGRES").unwrap_or_else(|_| SHARED.get_or_init(Cluster::start).url());
    with_fresh_namespace(&server)
}

pub fn with_fresh_namespace(server: &str) -> String {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    let seconds = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let namespace = format!("t{seconds:x}_{:x}_{}", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed));
    format!("{server}{}namespace={namespace}", if server.contains('?') { '&' } else { '?' })
}

pub fn program(name: &str) -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten()
        .map(|it| it.path().join("bin"));
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut folders = versions.chain(std::env::split_paths(&path)).chain(["/usr/sbin".into()]);
    let found = folders.find(|folder| folder.join(name).exists());
    found.unwrap_or_else(|| panic!("`{name}` is not installed; scripts/test installs it")).join(name)
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// A folder that the servers' user owns, and a shell that stops whatever `*.pid` in it names when this goes.
pub struct Sandbox {
    pub folder: PathBuf,
    is_root: bool,
    /// `None` where another process owns the folder.
    janitor: Option<Child>,
}

impl Sandbox {
    pub fn create() -> Self {
        let folder = tempfile::Builder::new().prefix("drey-postgres-").tempdir().unwrap().keep();
        let is_root = folder.metadata().unwrap().uid() == 0;
        if is_root {
            chown(&folder, Some(NOBODY), Some(NOBODY)).unwrap();
        }
        // Its input closes even if the tests are killed.
        let script = r#"cat; for f in "$0"/*.pid "$0"/data/*.pid; do
            [ -f "$f" ] && kill -QUIT "$(head -n 1 "$f")"; done; sleep 0.3; rm -rf "$0""#;
        let mut janitor = Command::new("sh");
        janitor
            .args(["-c", script])
            .arg(&folder)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        Self { janitor: Some(janitor.process_group(0).spawn().unwrap()), folder, is_root }
    }

    pub fn run(&self, name: &str, arguments: &[&str]) -> String {
        let mut command = Command::new(program(name));
        command.args(arguments).current_dir(&self.folder).env("LC_ALL", "C").env("PGPASSWORD", PASSWORD);
        if self.is_root {
            command.uid(NOBODY).gid(NOBODY);
        }
        let output = command.stdin(Stdio::null()).output().unwrap();
        let log = std::fs::read_to_string(self.folder.join("log")).unwrap_or_default();
        assert!(output.status.success(), "{name}: {}\n{log}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).trim().to_owned()
    }

    pub fn write(&self, name: impl AsRef<Path>, text: &str) {
        let path = self.folder.join(name);
        std::fs::write(&path, text).unwrap();
        std::fs::set_permissions(&path, std::fs::Permissions::from_mode(0o600)).unwrap();
        if self.is_root {
            chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
        }
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        self.janitor.iter_mut().for_each(|janitor| _ = janitor.wait().unwrap());
    }
}

/// A server whose database `app` belongs to `drey`, who is no superuser. Its collation is ICU's, in which
/// `a` sorts before `B`.
pub struct Cluster {
    pub sandbox: Sandbox,
    pub port: u16,
}

impl Cluster {
    pub fn start() -> Self {
        let cluster = Self { sandbox: Sandbox::create(), port: free_port() };
        let locale = ["--locale-provider=icu", "--icu-locale=en-US", "--locale=C", "--encoding=UTF8"];
        cluster.sandbox.run("initdb", &[&["-D", "data", "-U", "admin", "--no-sync"][..], &locale].concat());
        let access = "host all admin 127.0.0.1/32 trust\nhost replication admin 127.0.0.1/32 trust\n\
                      host all all 127.0.0.1/32 scram-sha-256\n";
        cluster.sandbox.write("data/pg_hba.conf", access);
        cluster.boot("");
        cluster.sql_in("postgres", &format!("CREATE ROLE drey LOGIN PASSWORD '{PASSWORD}'"));
        cluster.sql_in("postgres", "CREATE DATABASE app OWNER drey");
        cluster
    }

    /// The server that the parent of this process has made and stopped.
    pub fn of_parent(folder: &Path, port: u16) -> Self {
        let is_root = folder.metadata().unwrap().uid() == NOBODY;
        Self { sandbox: Sandbox { folder: folder.to_owned(), is_root, janitor: None }, port }
    }

    /// A streaming replica of this server.
    pub fn standby(&self) -> Self {
        let standby = Self { sandbox: Sandbox::create(), port: free_port() };
        let source = format!("postgres://admin@127.0.0.1:{}", self.port);
        standby
            .sandbox
            .run("pg_basebackup", &["-d", &source, "-D", "data", "-R", "--no-sync", "--checkpoint=fast"]);
        standby.boot("");
        standby
    }

    pub fn boot(&self, settings: &str) {
        let options = format!(
            "-p {} -c listen_addresses=127.0.0.1 -c unix_socket_directories= -c fsync=off -c max_connections=300 \
             -c max_locks_per_transaction=512 -c deadlock_timeout=200ms {settings}",
            self.port
        );
        self.sandbox.run("pg_ctl", &["start", "-w", "-D", "data", "-l", "log", "-o", &options]);
    }

    pub fn stop(&self) {
        self.sandbox.run("pg_ctl", &["stop", "-w", "-D", "data", "-m", "fast"]);
    }

    /// Ends all of its processes by `SIGKILL`, as the loss of its machine would.
    pub fn kill(&self) {
        // Stopped first, so that it starts no more of them.
        let script = "server=$(head -n 1 data/postmaster.pid) && rm data/postmaster.pid && kill -STOP $server && \
                      kill -KILL $server $(cat /proc/$server/task/$server/children)";
        self.sandbox.run("sh", &["-c", script]);
        wait_until("the server is gone", || TcpStream::connect(("127.0.0.1", self.port)).is_err());
    }

    /// The database `app` as SQL.
    pub fn dump(&self) -> String {
        self.sandbox.run("pg_dump", &["--no-owner", "-d", &self.url()]) + "\n"
    }

    pub fn load(&self, dump: &str) {
        self.sandbox.write("dump.sql", dump);
        self.sandbox.run("psql", &["-X", "-v", "ON_ERROR_STOP=1", "-d", &self.url(), "-f", "dump.sql"]);
    }

    pub fn url(&self) -> String {
        format!("postgres://drey:{PASSWORD}@127.0.0.1:{}/app", self.port)
    }

    /// Runs SQL in `app` as the superuser.
    pub fn sql(&self, sql: &str) -> String {
        self.sql_in("app", sql)
    }

    pub fn sql_in(&self, database: &str, sql: &str) -> String {
        let url = format!("postgres://admin@127.0.0.1:{}/{database}", self.port);
        self.sandbox.run("psql", &["-X", "-At", "-d", &url, "-c", sql])
    }

    /// Starts pgbouncer in transaction mode in front of this server, and answers its URL.
    pub fn bouncer(&self) -> String {
        let port = free_port();
        self.sandbox.write("users.txt", &format!("\"drey\" \"{PASSWORD}\"\n"));
        let settings = format!(
            "[databases]\napp = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
             unix_socket_dir =\nauth_type = scram-sha-256\nauth_file = users.txt\npool_mode = transaction\n\
             default_pool_size = 12\nmax_client_conn = 500\nserver_round_robin = 1\n\
             server_reset_query = DISCARD ALL\nserver_reset_query_always = 1\n\
             logfile = bouncer.log\npidfile = bouncer.pid\n",
            self.port
        );
        self.sandbox.write("bouncer.ini", &settings);
        self.sandbox.run("pgbouncer", &["-d", "-q", "bouncer.ini"]);
        wait_until("pgbouncer listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        format!("postgres://drey:{PASSWORD}@127.0.0.1:{port}/app")
    }
}

pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(60), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}
