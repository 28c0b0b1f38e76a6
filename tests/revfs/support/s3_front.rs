//! Stands before an S3 server on the loopback interface, and behaves as services in the field do.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use super::s3_server::Server;
use crate::sandbox::Sandbox;

pub enum Answer {
    /// Whatever the server says.
    Usual,
    /// An HTTP status, and S3's code for the error.
    Error(u16, &'static str),
    /// Nothing, until the client hangs up.
    Silence,
}

/// It is given the head of each request, in lower case.
type Rule = Box<dyn FnMut(&str) -> Answer + Send>;

struct Shared {
    rule: Rule,
    requests: Vec<String>,
}

pub struct Front {
    /// Runs scripts with this address, and the server's keys.
    pub client: Sandbox,
    shared: Arc<Mutex<Shared>>,
}

impl Front {
    pub fn start(server: &Server) -> Self {
        Self::listen(server, None)
    }

    /// Speaks HTTPS, with a certificate from the authority in the new file `ca.pem`.
    pub fn start_with_tls(server: &Server) -> Self {
        let sandbox = server.client();
        sandbox.sh("new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
            $new -subj /CN=authority -keyout ca.key -out ca.pem
            $new -subj /CN=server -keyout server.key -out server.pem -CA ca.pem -CAkey ca.key \\
                -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE");
        let certificate = CertificateDer::from_pem_file(sandbox.path("server.pem")).unwrap();
        let key = PrivateKeyDer::from_pem_file(sandbox.path("server.key")).unwrap();
        #[allow(deprecated, reason = "it takes the one provider that revfs is built with")]
        let config = ServerConfig::builder().with_no_client_auth();
        Self::listen(
            server,
            Some(Arc::new(config.with_single_cert(vec![certificate], key).unwrap())),
        )
    }

    fn listen(server: &Server, tls: Option<Arc<ServerConfig>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let address = format!("{scheme}://{}", listener.local_addr().unwrap());
        let rule = Box::new(|_: &str| Answer::Usual);
        let shared = Arc::new(Mutex::new(Shared { rule, requests: Vec::new() }));
        let client = server.client().with(&format!("export AWS_ENDPOINT_URL={address}"));
        let front = Self { client, shared: shared.clone() };
        let port = server.port;
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let shared = shared.clone();
                let tls = tls.clone().map(|config| ServerConnection::new(config).unwrap());
                // A client that hangs up, or distrusts the certificate, says so itself.
                thread::spawn(move || match tls {
                    Some(tls) => serve(StreamOwned::new(tls, stream), port, &shared),
                    None => serve(stream, port, &shared),
                });
            }
        });
        front
    }

    pub fn set_rule(&self, rule: impl FnMut(&str) -> Answer + Send + 'static) {
        self.shared.lock().unwrap().rule = Box::new(rule);
    }

    /// The first line of each request since the last call, in lower case.
    pub fn take_requests(&self) -> Vec<String> {
        std::mem::take(&mut self.shared.lock().unwrap().requests)
    }
}

/// Serves one request, and hangs up.
fn serve(client: impl Read + Write, port: u16, shared: &Mutex<Shared>) -> io::Result<()> {
    let mut client = BufReader::new(client);
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        if client.read_line(&mut head)? == 0 {
            return Ok(());
        }
    }
    let lower = head.to_lowercase();
    let length = lower.lines().find_map(|line| line.strip_prefix("content-length: "));
    let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
    client.read_exact(&mut body)?;
    let answer = {
        let mut shared = shared.lock().unwrap();
        shared.requests.extend(lower.lines().next().map(String::from));
        (shared.rule)(&lower)
    };
    match answer {
        Answer::Usual => {
            let mut server = TcpStream::connect(("127.0.0.1", port))?;
            write!(server, "{}\r\nconnection: close\r\n\r\n", head.trim_end())?;
            server.write_all(&body)?;
            io::copy(&mut server, client.get_mut())?;
        }
        Answer::Error(status, code) => {
            let body = format!("<Error><Code>{code}</Code></Error>");
            let head = format!("content-length: {}\r\nconnection: close", body.len());
            write!(client.get_mut(), "HTTP/1.1 {status} {code}\r\n{head}\r\n\r\n{body}")?;
        }
        Answer::Silence => _ = client.read(&mut [0])?,
    }
    client.get_mut().flush()
}
