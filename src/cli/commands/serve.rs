use std::net::{Ipv4Addr, SocketAddr};

use serde_json::json;

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::daemon::{Exit, Hosting};
use crate::error::Result;
use crate::progress::Progress;
use crate::web::{Server, Viewer};

/// Serve a read-only web view of the history, and print its URL
///
/// The URL holds a token, without which nothing is shown. It serves until it is interrupted, and
/// other commands and mounts work meanwhile.
#[derive(clap::Args)]
pub(in crate::cli) struct Serve {
    /// A port on loopback, or ADDRESS:PORT; port 0 is any free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0", value_parser = parse_address)]
    listen: SocketAddr,
}

impl CliCommand for Serve {
    /// In a daemon, so that other commands and mounts need not wait for it.
    fn hosting(&self) -> Hosting {
        Hosting::Daemon
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let viewer = Viewer::new(cx.repo().history.clone(), cx.branch()?, cx.user.zone())?;
        let server = Server::bind(self.listen, viewer)?;
        let url = server.url()?;
        cx.console.report(&json!({ "url": url }), || &url)?;
        cx.console.flush()?;
        if !self.listen.ip().is_loopback() {
            cx.console
                .warn("other machines can reach this address, and the traffic is not encrypted");
        }
        let client = cx.user.client;
        cx.host.run_movably(client, cx.progress(), || {
            server.run(|| client.has_left() || cx.host.is_stopping())
        });
        Ok(Exit::Done)
    }
}

fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text.strip_prefix("localhost:").or(text.strip_prefix(':')).unwrap_or(text);
    if let Ok(port) = port.parse::<u16>() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    text.parse().map_err(|_| "write it like 8080, 127.0.0.1:8080 or [::1]:8080")
}
