//! The read-only web view: pages about history, downloads, and each revision as a site.
//!
//! No page has any script, and no response may run one. Stored content is shown as a document only
//! by `site`, under a URL that does not hold the token.

mod access;
mod archive;
mod download;
mod http;
mod links;
mod markdown;
mod pages;
mod server;
mod site;
mod viewer;

pub(crate) use server::Server;
pub(crate) use viewer::Viewer;
