//! The read-only web view: pages about history, downloads, and each revision as a site.
//!
//! `server` takes a connection, `http` reads its request, and `router` checks who is asking and
//! passes it to `pages`, `download`, `archive` or `site`.
//!
//! No page has any script, and no response may run one. Stored content is shown as a document only
//! by `site`, under a URL that does not hold the token.

mod access;
mod archive;
mod download;
mod http;
mod markdown;
mod pages;
mod router;
mod server;
mod site;
#[cfg(test)]
mod tests;
mod urls;
mod viewer;

pub(crate) use server::Server;
pub(crate) use viewer::Viewer;
