//! Taking the setuid and setgid bits from a file that a user changes.
//!
//! The kernel leaves this to the daemon, and goes on showing the old mode unless it is told.

use fuser::Request;

use super::connection::Connection;
use crate::error::Result;
use crate::object::Kind;
use crate::work::{AttrChange, NodeId, Stat, ops};

const SETUID: u16 = 0o4000;
const SETGID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;

/// Stands in for the caller's capabilities, where the kernel does not pass on its own verdict.
pub(super) fn is_root(request: &Request) -> bool {
    request.uid() == Some(0)
}

/// Precedes a change of a file by one who may not keep those bits.
pub(super) fn drop_setid(connection: &Connection, request: &Request, node: NodeId) -> Result<()> {
    let stat = connection.view.work().stat(node)?;
    if stat.mode & (SETUID | SETGID) == 0 || stat.kind == Kind::Dir {
        return Ok(());
    }
    // Without group execute the setgid bit grants nothing, and a member of the group may keep it.
    let keeps_setgid = stat.mode & GROUP_EXECUTE == 0 && is_in_group(connection, request, &stat);
    clear_bits(connection, node, &stat, if keeps_setgid { SETUID } else { SETUID | SETGID })
}

/// Follows the setting of an access ACL, which is a `chmod` by another way.
pub(super) fn after_acl(connection: &Connection, request: &Request, node: NodeId) -> Result<()> {
    let stat = connection.view.work().stat(node)?;
    if stat.mode & SETGID == 0 || is_in_group(connection, request, &stat) {
        return Ok(());
    }
    clear_bits(connection, node, &stat, SETGID)
}

fn clear_bits(connection: &Connection, node: NodeId, stat: &Stat, bits: u16) -> Result<()> {
    if stat.mode & bits != 0 {
        let change = AttrChange {
            mode: Some(stat.mode & !bits),
            is_by_writer: true,
            ..AttrChange::default()
        };
        ops::set_attrs(connection.view.work(), node, &change)?;
        connection.notifier.forget_attributes(connection.view.ino_of_work(node));
    }
    Ok(())
}

/// A request names only the caller's first group. If the others cannot be read, it is taken to be.
fn is_in_group(connection: &Connection, request: &Request, stat: &Stat) -> bool {
    let group = connection.ownership.shown(stat.owner).gid;
    if is_root(request) || request.gid() == Some(group) {
        return true;
    }
    let Ok(status) = std::fs::read(format!("/proc/{}/status", request.pid())) else { return true };
    let status = String::from_utf8_lossy(&status);
    let groups = status.lines().find_map(|line| line.strip_prefix("Groups:"));
    groups.is_none_or(|groups| groups.split_whitespace().any(|other| other.parse() == Ok(group)))
}
