//! Remotes on OpenSSH's server, which each test starts on the loopback interface with keys of its own.

use std::net::{TcpListener, TcpStream};
use std::process::{Child, Stdio};

use super::sandbox_with_data;
use crate::sandbox::Sandbox;
use crate::support::damage::noise;
use crate::support::s3_server::wait_until;

struct Sshd {
    /// Runs scripts in which `$R` is a remote in the sandbox's folder `served/a remote`.
    client: Sandbox,
    process: Child,
}

impl Sshd {
    fn start() -> Self {
        let sandbox = sandbox_with_data();
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        sandbox.sh(&format!(
            r#"for key in host user stranger; do ssh-keygen -q -t ed25519 -N '' -f $key; done
            mkdir -p served /run/sshd; echo "[127.0.0.1]:{port} $(cat host.pub)" > known
            printf '%s\n' 'ListenAddress 127.0.0.1:{port}' "HostKey $PWD/host" 'PidFile none' \
                "AuthorizedKeysFile $PWD/user.pub" 'StrictModes no' 'UsePAM yes' \
                'AuthenticationMethods publickey' 'Subsystem sftp internal-sftp' > sshd_config"#
        ));
        let mut command = sandbox.command("/usr/sbin/sshd");
        command.args(["-D", "-e", "-f"]).arg(sandbox.path("sshd_config")).stderr(Stdio::null());
        let mut process = command.spawn().expect("sshd is missing; run scripts/test");
        wait_until(|| {
            assert!(process.try_wait().unwrap().is_none(), "sshd did not start");
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        let client = sandbox.with(&format!(
            r#"R="sftp://root@127.0.0.1:{port}$PWD/served/a remote"
            ssh="ssh -F none -o UserKnownHostsFile=$PWD/known -o IdentitiesOnly=yes -i $PWD"
            export REVFS_SSH_COMMAND=$ssh/user"#
        ));
        Self { client, process }
    }
}

impl Drop for Sshd {
    fn drop(&mut self) {
        _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

#[test]
fn a_server_takes_every_command_and_holds_an_ordinary_folder() {
    let sshd = Sshd::start();
    let client = &sshd.client;
    noise(client, "data/old", 3 << 20);
    client.sh(
        r#"revfs mount --init repo mnt; cp data/old mnt/work; revfs snapshot; revfs sync "$R"
        revfs clone "$R" other; rm data/old; head -c 2M /dev/urandom > data/new; save other
        revfs -R other forget 1; revfs -R other sync; revfs sync "$R"; diff -r data mnt/work
        revfs forget 1; revfs prune "$R"; revfs verify --remote "$R"
        revfs clone 'served/a remote' local; same "$(ids repo)" "$(ids local)"
        revfs clone --lazy "$R" lazy; unset REVFS_SSH_COMMAND
        revfs mount lazy lazy.mnt; diff -r data lazy.mnt/latest/"#,
    );
    assert_eq!(client.sh("du -sm served | cut -f1; stat -c %a served/*"), "3\n700\n");
}

#[test]
fn a_failure_names_its_cause_and_the_next_sync_goes_on() {
    let sshd = Sshd::start();
    let client = &sshd.client;
    noise(client, "data/a", 3 << 20);
    client.sh("revfs init repo; save repo");
    client.refuses(r#"REVFS_SSH_COMMAND=$ssh/stranger revfs sync "$R""#, 1, "Permission denied");
    client.refuses(r#"revfs clone "$R" copy"#, 1, "there is no remote");
    client.refuses("revfs sync sftp://127.0.0.1:backup", 2, "sftp://[USER@]HOST");
    // The connection breaks in the middle of a pack.
    let cut = r#"through="stdbuf -o0 head -c 1M | $ssh/user"' "$@" | cat'
        REVFS_SSH_COMMAND="cut() { $through; }; cut" revfs sync "$R""#;
    client.refuses(cut, 1, "cannot write");
    client.sh(r#"revfs sync "$R"; revfs verify --remote "$R"; mv served away"#);
    client.refuses(r#"revfs sync "$R""#, 1, "is missing or empty, and was not before");
}
